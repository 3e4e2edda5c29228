"""An energy that is added to a method's, once its amplitudes have converged."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from mpccgen.errors import DeclarationError

from .definitions import Declaration
from .expressions import check_indexed_list
from .spaces import check_name
from .terms import Expression


@dataclass(frozen=True)
class Correction:
    """The `energy`, with the `declarations` of its own tensors. It may read the method's amplitudes and residuals.

    `changes` are added to the amplitudes that later corrections read, one for each of the method's residuals.
    `natural` evaluates it in a fragment of its own: the same occupied orbitals with the leading natural virtuals, and
    the Fock matrix diagonal in both. `lagrangian` says that the energy includes the amplitudes times the residuals.
    It then makes up for what the iterations leave, so by default they stop sooner.
    """

    name: str
    energy: Expression
    declarations: Sequence[Declaration] = ()
    _: KW_ONLY
    changes: Sequence[Expression] = ()
    natural: bool = False
    lagrangian: bool = False

    def __post_init__(self) -> None:
        check_name("a correction", self.name)
        if not isinstance(self.energy, Expression) or self.energy.open or not self.energy.terms:
            raise DeclarationError(f"The energy of {self.name} is an expression with no open index, not {self.energy}.")
        if not isinstance(self.declarations, Sequence) or not all(
            isinstance(d, Declaration) for d in self.declarations
        ):
            raise DeclarationError(
                f"The declarations of {self.name} are a list of definitions and streams, not {self.declarations!r:.60}."
            )
        check_indexed_list(f"`changes` of {self.name}", self.changes)
        if self.natural not in (True, False) or self.lagrangian not in (True, False):
            raise DeclarationError(f"`natural` and `lagrangian` of {self.name} are True or False.")
        object.__setattr__(self, "declarations", tuple(self.declarations))
        object.__setattr__(self, "changes", tuple(self.changes))

    def check_changes(self, residuals: Sequence[Expression]) -> None:
        """Refuse changes that are not blocks of the amplitudes that have these residuals."""

        def roots(blocks: Sequence[Expression]) -> list[list[object]]:
            return [[space.root for space in block.factor.spaces] for block in blocks]

        if self.changes and roots(self.changes) != roots(residuals):
            raise DeclarationError(
                f"`changes` of {self.name} takes one tensor for each residual, with its axes in the same order: "
                f"like {list(residuals)}, not {list(self.changes)}."
            )
