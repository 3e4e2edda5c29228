"""MP2's natural virtuals: fragments that are made of the leading ones, or enlarged by them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from pyscf import scf

from mpccgen.chem.orbitals.avas import NEARLY_WHOLE, TooFewOrbitals
from mpccgen.chem.orbitals.avas import avas as projected
from mpccgen.chem.orbitals.fragment import Fragment, has_one_electron, semicanonical
from mpccgen.chem.orbitals.transformed import Integrals, Storage
from mpccgen.chem.spin import spin_names
from mpccgen.errors import InputError
from mpccgen.kernels.keys import Key, Lift
from mpccgen.kernels.modules import call, module_of
from mpccgen.kernels.roles import Role
from mpccgen.remarks import Doubt, Remedy
from mpccgen.runtime import Executor, eig, memory
from mpccgen.spin import BySpin, Spun, blocks_of, blockwise, by_spin, paired, total

from .diagnostics import check_gap
from .options import check_occupation
from .plan import SLACK, busy_threads, setup_bytes
from .spins import changed, fock_in, fock_of, orbitals_of, sizes_of

LEAN_TILE, LEAN_WORK = 500_000, 4_000_000  # elements of a tile; bytes for the integrals' transformation
DEGENERATE = 1e-4  # of an occupation


class CutsDegenerateSet(Doubt):
    """The energy depends on an arbitrary choice among natural orbitals."""


@dataclass(frozen=True)
class NaturalOrbitals:
    """The virtual orbitals that a fragment's occupied pairs use, by descending occupation."""

    source: Fragment
    fock: Spun
    occupations: Spun
    orbitals: Spun

    def count_over(self, occupation: float) -> Spun:
        """All of them at 0. A degenerate set that lies on the cut is kept whole."""

        def counted(occupations: np.ndarray) -> int:
            count = int(np.count_nonzero(occupations > occupation)) if occupation else len(occupations)
            while _is_degenerate_at(occupations, count):
                count += 1
            return count

        return blockwise(counted, self.occupations)

    def fragment(self, count: Spun) -> Fragment:
        """The source's occupied orbitals with so many virtual ones."""
        remarks = [remark for remark in self.source.remarks if not isinstance(remark, TooFewOrbitals)]
        sizes = sizes_of(self.source)
        if not total(sizes["I"] * count) and total(sizes["o"] * sizes["v"]) and not has_one_electron(self.source):
            fact = f"The fragment has {_said(sizes['I'])} occupied and {_said(count)} virtual orbitals"
            remarks.append(TooFewOrbitals(f"{fact}, so no CCSD was done."))
        if any(blocks_of(blockwise(_is_degenerate_at, self.occupations, count))):
            fact = f"Keeping {_said(count)} natural orbitals cuts a degenerate set"
            remarks.append(CutsDegenerateSet(f"{fact}, so the energy depends on an arbitrary choice."))

        def cut(own: Fragment, fock: np.ndarray, orbitals: np.ndarray, count: int) -> Fragment:
            return replace(
                own,
                projection=own.projection and replace(own.projection, size=(own.projection.size[0], 0)),
                vir_fragment=semicanonical(fock, orbitals[:, :count]),
                vir_environment=semicanonical(fock, orbitals[:, count:]),
            )

        return changed(self.source.with_remarks(remarks), cut, self.fock, self.orbitals, count)


def natural_orbitals(
    integrals: Integrals, fragment: Fragment, limit: float = np.inf, dtype: DTypeLike = float
) -> NaturalOrbitals:
    """`dtype` is the one in which the next stage will want the integrals."""
    sizes = sizes_of(fragment)
    if total(sizes["I"] * sizes["v"]):
        density = _pair_density(integrals, fragment, limit, dtype)
    else:
        density = blockwise(lambda v: np.zeros((v, v)), sizes["v"])
    return NaturalOrbitals(fragment, fock_of(integrals.mf), *_descending(2 * density, orbitals_of(fragment)[1]))


def _descending(density: Spun, orbitals: Spun) -> tuple[Spun, Spun]:
    """Its eigenvalues, and its eigenvectors as orbitals."""
    systems = blockwise(np.linalg.eigh, density)
    return blockwise(lambda own: own[0][::-1], systems), orbitals @ blockwise(lambda own: own[1][:, ::-1], systems)


def _is_degenerate_at(occupations: np.ndarray, count: int) -> bool:
    return 0 < count < len(occupations) and occupations[count] > (1 - DEGENERATE) * occupations[count - 1] > 0


def _said(count: Spun) -> str:
    counts = blocks_of(count)
    return " and ".join(f"{own} {spin}".strip() for own, spin in zip(counts, spin_names(len(counts))))


def avas(
    mf: scf.hf.SCF,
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
    integrals: Integrals, fragment: Fragment, count: Spun, limit: float = np.inf, dtype: DTypeLike = float
) -> Fragment:
    """Move the `count` virtuals that the fragment's occupied pairs use most from the environment to the fragment.

    An open shell gains so many of each spin. `dtype` is the one in which the next stage will want the integrals.
    """
    sizes, remarks = sizes_of(fragment), list(fragment.remarks)
    o, v, I, A = (sizes[name] for name in "ovIA")
    if not total(I):
        return fragment.with_remarks([*remarks, Doubt("The fragment has no occupied pair, so --natural adds nothing.")])
    if any(blocks_of(count > v - A)):
        remarks.append(Doubt(f"The environment has only {_said(v - A)} virtual orbitals for --natural to add."))
    if not total(added := blockwise(min, v - A, count)):
        return fragment.with_remarks(remarks)

    density = blockwise(lambda whole, n: whole[n:, n:], _pair_density(integrals, fragment, limit, dtype), A)
    occupations, orbitals = _descending(density, by_spin([own.vir_environment for own in fragment.spins]))
    remarks = [remark for remark in remarks if not isinstance(remark, TooFewOrbitals)]
    if any(blocks_of(blockwise(_is_degenerate_at, occupations, added))):
        fact = "--natural cuts a degenerate set of orbitals, so the energy depends on an arbitrary choice."
        remarks.append(Doubt(fact, (Remedy("Change it to take all of the set or none of it.", ("natural",)),)))
    if paired(I * A) < NEARLY_WHOLE * paired(o * v) <= paired(I * (A + added)):
        fact = "With --natural the fragment is nearly the whole space, so this run is CCSD, at CCSD's price."
        remarks.append(Doubt(fact))

    def enlarged(own: Fragment, fock: np.ndarray, orbitals: np.ndarray, count: int) -> Fragment:
        return replace(
            own,
            vir_fragment=semicanonical(fock, np.hstack([own.vir_fragment, orbitals[:, :count]])),
            vir_environment=semicanonical(fock, orbitals[:, count:]),
        )

    return changed(fragment.with_remarks(remarks), enlarged, fock_of(integrals.mf), orbitals, added)


def natural_memory(sizes: Mapping[str, Spun], n_ao: int) -> int:
    """The fewest bytes that finding them adds to the process."""
    return min(way.bytes for way in _ways(sizes, n_ao, float))


class _Way(NamedTuple):
    storage: Storage
    executor: Executor
    kernel_bytes: int  # with its arguments
    bytes: int


def _ways(sizes: Mapping[str, Spun], n_ao: int, dtype: DTypeLike) -> Iterator[_Way]:
    """To compute the density: the fastest, then ever leaner ones."""
    o, v, Q, module = sizes["o"], sizes["v"], sizes["Q"], _density_kernel(sizes)

    def way(storage: Storage, executor: Executor) -> _Way:
        kernel = 8 * Q * total(o * (o + v)) + module.memory(sizes, executor, 8) + SLACK * executor.threads
        return _Way(storage, executor, kernel, max(kernel, setup_bytes(sizes, n_ao, storage)))

    threads = busy_threads(max(module.flops(sizes), (n_ao * Q) ** 2))
    storage = Storage(np.dtype(dtype), with_vv=False, threads=threads)
    yield way(storage, Executor(threads))
    while threads:
        yield way(replace(storage, spill=True, work_bytes=LEAN_WORK), Executor(threads, soft_budget=LEAN_TILE))
        threads //= 2


def _pair_density(integrals: Integrals, fragment: Fragment, limit: float, dtype: DTypeLike) -> Spun:
    fock = fock_in(integrals.mf, fragment)
    check_gap(fock)
    sizes, room = sizes_of(fragment) | {"Q": integrals.n_aux}, limit - memory.resident() + integrals.nbytes
    ways = list(_ways(sizes, len(fragment.occupied), dtype))
    way = next((way for way in ways if way.bytes <= room), ways[-1])
    spins = integrals.spin_blocks(fragment, way.storage, room - way.kernel_bytes)
    J_ov = by_spin([own.J_ov for own in spins]).astype(float, copy=False)
    del spins
    return call(_density_kernel(sizes), **fock, J_ov=J_ov, n_I=sizes["I"], eig=eig, executor=way.executor)["density"]


def _density_kernel(sizes: Mapping[str, Spun]) -> ModuleType:
    return module_of(Key(Role.PAIR_DENSITY, spin=Lift.ANTISYMMETRIC if isinstance(sizes["o"], BySpin) else None))
