"""Which kernels a method has."""

from collections.abc import Iterable, Sequence

from mpccgen.emit import source
from mpccgen.errors import unknown

from .generate import ALSO_SHIPPED, method_files
from .methods import Choice, equations


def kernel_names(choice: Choice, also: Iterable[str] = ()) -> list[str]:
    """The method's default kernels, and if those are factorized, the further ones."""
    names = equations("kernels").kernel_names(choice.method)
    return names if "residual_dense" in names else list(dict.fromkeys([*names, *also]))


def chosen_files(choice: Choice, names: Sequence[str] = ()) -> dict[str, str]:
    """The text of the named modules, or else of the method's package, by file name."""
    known = kernel_names(choice, ALSO_SHIPPED["mpcc"])
    if misspelt := [name for name in names if name not in known]:
        raise unknown("kernel", misspelt[0], known)
    if names or len(known) == 1:
        return {f"{name}.py": source(choice.declaration(name)) for name in names or known}
    return method_files(choice)
