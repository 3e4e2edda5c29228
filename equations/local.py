"""The local method's kernels, by name."""

from collections.abc import Callable

from mpccgen.dsl import Correction, Kernel, Method

from . import local_kernels
from .corrections import triples
from .local_form import LocalForm
from .local_triples import REPEATS, SPINS, Triple, field_step, slot_pair


def _of_triples(*kinds: str) -> dict[str, Callable[[Correction], Kernel]]:
    def of(kind: str, kernel: Callable[[Triple], Kernel]) -> Callable[[Correction], Kernel]:
        return lambda correction: kernel(Triple(correction, kind))

    kernels = (Triple.energy, Triple.coupling)
    return {f"triple_{own.__name__}_{kind}".rstrip("_"): of(kind, own) for own in kernels for kind in kinds}


COMMON = {kernel.__name__: kernel for kernel in (*local_kernels.KERNELS, field_step)}
OF_DIAGRAMS: dict[str, Callable[[LocalForm], Kernel]] = {"molecule": LocalForm.molecule, "row": LocalForm.row}
OF_TRIPLES = {"slot_pair": slot_pair} | _of_triples("", *REPEATS)
OF_OPEN_TRIPLES = _of_triples(*SPINS)


def local_kernel(name: str, method: Method | None) -> Kernel:
    """With no method, the triples are the shipped ones."""
    if of_triples := OF_TRIPLES.get(name) or OF_OPEN_TRIPLES.get(name):
        return of_triples(method.corrections[0] if method else triples)
    return OF_DIAGRAMS[name](LocalForm(method)) if method else COMMON[name]()
