"""The local method's kernels, by name."""

from collections.abc import Callable

from mpccgen.dsl import Kernel, Method

from . import local_kernels, local_triples
from .corrections import triples
from .local_form import LocalForm

COMMON = {kernel.__name__: kernel for kernel in (*local_kernels.KERNELS, *local_triples.COMMON)}
OF_DIAGRAMS: dict[str, Callable[[LocalForm], Kernel]] = {"molecule": LocalForm.molecule, "row": LocalForm.row}
OF_TRIPLES = {kernel.__name__: kernel for kernel in local_triples.OF_CORRECTION}


def local_kernel(name: str, method: Method | None) -> Kernel:
    """With no method, the triples are the shipped ones."""
    if name in OF_TRIPLES:
        return OF_TRIPLES[name](method.corrections[0] if method else triples)
    return OF_DIAGRAMS[name](LocalForm(method)) if method else COMMON[name]()
