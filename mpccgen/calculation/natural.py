"""MP2's natural virtuals: fragments that are made of the leading ones, or enlarged by them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from pyscf import scf

from mpccgen.chem.avas import NEARLY_WHOLE, TooFewOrbitals
from mpccgen.chem.avas import avas as projected
from mpccgen.chem.fragment import Fragment, semicanonical
from mpccgen.chem.integrals import Integrals, Storage, fock_blocks, transform_memory
from mpccgen.chem.meanfield import fock_matrix
from mpccgen.errors import InputError
from mpccgen.kernels.keys import Key
from mpccgen.kernels.modules import call, module_of
from mpccgen.kernels.roles import Role
from mpccgen.remarks import Doubt, Remedy
from mpccgen.runtime import Executor, eig, memory

from .diagnostics import check_gap
from .options import check_occupation
from .plan import SLACK, busy_threads

LEAN_TILE, LEAN_WORK = 500_000, 4_000_000  # elements of a tile; bytes for the integrals' transformation
DEGENERATE = 1e-4  # of an occupation
DENSITY = Key(Role.PAIR_DENSITY)


class CutsDegenerateSet(Doubt):
    """The energy depends on an arbitrary choice among natural orbitals."""


@dataclass(frozen=True)
class NaturalOrbitals:
    """The virtual orbitals that a fragment's occupied pairs use, by descending occupation."""

    source: Fragment
    fock: np.ndarray
    occupations: np.ndarray
    orbitals: np.ndarray

    def count_over(self, occupation: float) -> int:
        """All of them at 0. A degenerate set that lies on the cut is kept whole."""
        count = int(np.count_nonzero(self.occupations > occupation)) if occupation else len(self.occupations)
        while self._is_degenerate_at(count):
            count += 1
        return count

    def fragment(self, count: int) -> Fragment:
        """The source's occupied orbitals with so many virtual ones."""
        remarks = [remark for remark in self.source.remarks if not isinstance(remark, TooFewOrbitals)]
        if not self.source.n_frag_occ * count and self.source.n_occ * self.source.n_vir:
            fact = (
                f"The fragment has {self.source.n_frag_occ} occupied and {count} virtual orbitals, so no CCSD was done."
            )
            remarks.append(TooFewOrbitals(fact))
        if self._is_degenerate_at(count):
            fact = (
                f"Keeping {count} natural orbitals cuts a degenerate set, so the energy depends on an arbitrary choice."
            )
            remarks.append(CutsDegenerateSet(fact))
        projection = self.source.projection
        return replace(
            self.source.with_remarks(remarks),
            projection=projection and replace(projection, size=(projection.size[0], 0)),
            vir_fragment=semicanonical(self.fock, self.orbitals[:, :count]),
            vir_environment=semicanonical(self.fock, self.orbitals[:, count:]),
        )

    def _is_degenerate_at(self, count: int) -> bool:
        occupations = self.occupations
        return 0 < count < len(occupations) and occupations[count] > (1 - DEGENERATE) * occupations[count - 1] > 0


def natural_orbitals(
    integrals: Integrals, fragment: Fragment, limit: float = np.inf, dtype: DTypeLike = float
) -> NaturalOrbitals:
    """`dtype` is the one in which the next stage will want the integrals."""
    has_pairs = fragment.n_frag_occ and fragment.n_vir
    density = _pair_density(integrals, fragment, limit, dtype) if has_pairs else np.zeros((fragment.n_vir,) * 2)
    occupations, vectors = np.linalg.eigh(2 * density)
    return NaturalOrbitals(fragment, fock_matrix(integrals.mf), occupations[::-1], fragment.virtual @ vectors[:, ::-1])


def avas(
    mf: scf.hf.RHF,
    ao: str | Sequence[str] | None = None,
    atoms: Iterable[int] | None = None,
    minao: str | None = None,
    threshold: float = 0.2,
    frozen: int | str = 0,
    size: tuple[int, int] | None = None,
    *,
    natural: int = 0,
    occupation: float | None = None,
    auxbasis: Any = None,
) -> Fragment:
    """The orbitals that lie in the span of some functions of a reference basis, by at least the threshold.

    ao: labels such as "C", "C 2p" or "0 C 2pz"; by default every function.
    atoms: atom numbers, from 0; by default every real atom. With `ao`, the intersection.
    minao: the reference basis; by default def2-svp, or minao when a label names a shell.
    frozen: the number of lowest orbitals left uncorrelated, or "core".
    size: keep this many (occupied, virtual) orbitals, whatever the threshold.
    natural: add this many of the environment's leading MP2 natural virtuals, found with the fitting set `auxbasis`.
    occupation: take as the virtual orbitals the MP2 natural ones whose occupation is over this.
    """
    if isinstance(natural, bool) or not isinstance(natural, Integral) or int(natural) < 0:
        raise InputError(f"natural must be a whole number of virtual orbitals to add, not {natural!r:.40}.")
    check_occupation("occupation", occupation)
    if natural and occupation is not None:
        raise InputError("natural and occupation both choose the fragment's virtual orbitals. Give one of them.")
    fragment = projected(mf, ao, atoms, minao, threshold, frozen, size, occupied_only=occupation is not None)
    if not natural and occupation is None:
        return fragment
    with Integrals(mf, auxbasis) as integrals:
        if occupation is not None:
            orbitals = natural_orbitals(integrals, fragment, memory.allowed())
            return orbitals.fragment(orbitals.count_over(occupation))
        return with_natural_virtuals(integrals, fragment, natural, memory.allowed())


def with_natural_virtuals(
    integrals: Integrals, fragment: Fragment, count: int, limit: float = np.inf, dtype: DTypeLike = float
) -> Fragment:
    """Move the `count` virtuals that the fragment's occupied pairs use most from the environment to the fragment.

    `dtype` is the one in which the next stage will want the integrals.
    """
    I, A, environment = fragment.n_frag_occ, fragment.n_frag_vir, fragment.vir_environment
    remarks = list(fragment.remarks)
    if not I:
        return fragment.with_remarks([*remarks, Doubt("The fragment has no occupied pair, so --natural adds nothing.")])
    if count > environment.shape[1]:
        count = environment.shape[1]
        remarks.append(Doubt(f"The environment has only {count} virtual orbitals for --natural to add."))
    if not count:
        return fragment.with_remarks(remarks)

    occupations, vectors = np.linalg.eigh(_pair_density(integrals, fragment, limit, dtype)[A:, A:])
    occupations, orbitals = occupations[::-1], environment @ vectors[:, ::-1]
    remarks = [remark for remark in remarks if not isinstance(remark, TooFewOrbitals)]
    if count < len(occupations) and occupations[count] > (1 - DEGENERATE) * occupations[count - 1]:
        fact = "--natural cuts a degenerate set of orbitals, so the energy depends on an arbitrary choice."
        remarks.append(Doubt(fact, (Remedy("Change it to take all of the set or none of it.", ("natural",)),)))
    before, after = (I * np.array([A, A + count]) / (fragment.n_occ * fragment.n_vir)) ** 2
    if before < NEARLY_WHOLE <= after:
        fact = "With --natural the fragment is nearly the whole space, so this run is CCSD, at CCSD's price."
        remarks.append(Doubt(fact))
    fock = fock_matrix(integrals.mf)
    return replace(
        fragment.with_remarks(remarks),
        vir_fragment=semicanonical(fock, np.hstack([fragment.vir_fragment, orbitals[:, :count]])),
        vir_environment=semicanonical(fock, orbitals[:, count:]),
    )


def natural_memory(sizes: Mapping[str, int], n_ao: int) -> int:
    """The fewest bytes that finding them adds to the process."""
    return min(way.bytes for way in _ways(sizes, n_ao, float))


class _Way(NamedTuple):
    storage: Storage
    executor: Executor
    kernel_bytes: int  # with its arguments
    bytes: int


def _ways(sizes: Mapping[str, int], n_ao: int, dtype: DTypeLike) -> Iterator[_Way]:
    """To compute the density: the fastest, then ever leaner ones."""
    o, v, Q, module = sizes["o"], sizes["v"], sizes["Q"], module_of(DENSITY)

    def way(storage: Storage, executor: Executor) -> _Way:
        kernel = 8 * Q * o * (o + v) + module.memory(sizes, executor, 8) + SLACK * executor.threads
        return _Way(storage, executor, kernel, max(kernel, transform_memory(sizes, n_ao, storage)))

    threads = busy_threads(max(module.flops(sizes), (n_ao * Q) ** 2))
    storage = Storage(np.dtype(dtype), with_vv=False, threads=threads)
    yield way(storage, Executor(threads))
    while threads:
        yield way(replace(storage, spill=True, work_bytes=LEAN_WORK), Executor(threads, soft_budget=LEAN_TILE))
        threads //= 2


def _pair_density(integrals: Integrals, fragment: Fragment, limit: float, dtype: DTypeLike) -> np.ndarray:
    fock = fock_blocks(integrals.mf, fragment)
    check_gap(fock)
    sizes, room = fragment.sizes | {"Q": integrals.n_aux}, limit - memory.resident() + integrals.nbytes
    ways = list(_ways(sizes, len(fragment.occupied), dtype))
    way = next((way for way in ways if way.bytes <= room), ways[-1])
    J_ov = integrals.blocks(fragment, way.storage, room - way.kernel_bytes).J_ov.astype(float, copy=False)
    return call(module_of(DENSITY), **fock, J_ov=J_ov, n_I=sizes["I"], eig=eig, executor=way.executor)["density"]
