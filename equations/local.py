"""The local method's kernels, by name."""

from collections.abc import Callable
from functools import partial

from mpccgen.dsl import Kernel, Method

from . import local_kernels, local_triples
from .corrections import triples
from .local_form import LocalForm

COMMON = {kernel.__name__: kernel for kernel in (*local_kernels.KERNELS, *local_triples.COMMON)}
OF_DIAGRAMS: dict[str, Callable[[LocalForm], Kernel]] = {"molecule": LocalForm.molecule, "row": LocalForm.row}
OF_TRIPLES = {kernel.__name__: kernel for kernel in (local_triples.slot_pair, *local_triples.OF_A_TRIPLE)}
OF_OPEN_TRIPLES = {
    f"{kernel.__name__}_{spins}": partial(kernel, spins=spins)
    for kernel in local_triples.OF_A_TRIPLE
    for spins in local_triples.SPINS
}


def local_kernel(name: str, method: Method | None) -> Kernel:
    """With no method, the triples are the shipped ones."""
    if of_triples := OF_TRIPLES.get(name) or OF_OPEN_TRIPLES.get(name):
        return of_triples(method.corrections[0] if method else triples)
    return OF_DIAGRAMS[name](LocalForm(method)) if method else COMMON[name]()
