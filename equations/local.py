"""The local method's kernels, by name."""

from collections.abc import Callable

from mpccgen.dsl import Kernel, Method

from . import local_kernels as common
from .local_form import LocalForm

COMMON: dict[str, Callable[[], Kernel]] = {kernel.__name__: kernel for kernel in common.KERNELS}
OF_DIAGRAMS: dict[str, Callable[[LocalForm], Kernel]] = {"molecule": LocalForm.molecule, "row": LocalForm.row}


def local_kernel(name: str, method: Method | None) -> Kernel:
    return OF_DIAGRAMS[name](LocalForm(method)) if method else COMMON[name]()
