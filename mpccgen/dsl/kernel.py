"""A kernel: what one generated function computes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

from mpccgen.errors import DeclarationError

from .definitions import Declaration
from .spaces import check_name
from .terms import Expression, Tensor


@dataclass(frozen=True)
class Kernel:
    """The `outputs`, as the `declarations` define them. Tensors that nothing defines are the arguments.

    Paths are ranked at the typical `sizes`, keyed by the spaces' size names; the code is right at any size.
    Intermediates of more than `largest` elements at those sizes are tiled: by default, twice the largest array
    that the kernel takes or returns whole. With `fixed` arguments the kernel is staged: what depends on those alone is
    prepared once, by a function of its own.
    """

    name: str
    outputs: Sequence[Expression]
    declarations: Sequence[Declaration]
    sizes: Mapping[str, int]
    _: KW_ONLY
    summary: str = ""
    largest: int | None = None
    fixed: Sequence[Tensor] = ()

    def __post_init__(self) -> None:
        check_name("a kernel", self.name)
        if not isinstance(self.outputs, Sequence) or not self.outputs:
            raise DeclarationError(f"The outputs of {self.name} must be a list of indexed tensors.")
        for output in self.outputs:
            if not isinstance(output, Expression) or any(space.parts for space in output.factor.spaces):
                raise DeclarationError(f"The output {output} of {self.name} needs indices over plain spaces.")
        if not isinstance(self.declarations, Collection):
            raise DeclarationError(f"The declarations of {self.name} must be a list, not {self.declarations!r:.60}.")
        if not isinstance(self.sizes, Mapping):
            raise DeclarationError(f"The sizes of {self.name} are a dictionary like {{'o': 20}}, not {self.sizes!r}.")
        if not isinstance(self.summary, str | None):
            raise DeclarationError(f"The summary of {self.name} must be text, not {self.summary!r:.60}.")
        if self.largest is not None and not (isinstance(self.largest, Real) and self.largest >= 0):
            raise DeclarationError(f"`largest` of {self.name} is a number of elements, not {self.largest!r}.")
        for declaration in self.declarations:
            if not isinstance(declaration, Declaration):
                raise DeclarationError(f"{declaration!r} in {self.name} is not a definition, operation or stream.")
        if not isinstance(self.fixed, Sequence) or not all(isinstance(tensor, Tensor) for tensor in self.fixed):
            raise DeclarationError(f"The fixed arguments of {self.name} must be a list of tensors, without indices.")
        for name, size in self.sizes.items():
            if not isinstance(size, int) or size < 1:
                raise DeclarationError(f"The typical size {name} of {self.name} must be a positive integer.")

    def __str__(self) -> str:
        """`:=` marks a definition that is substituted."""
        lines = (f"    {declaration}" for declaration in self.declarations)
        return "\n".join([f"{self.name} -> {', '.join(map(str, self.outputs))}", *lines])
