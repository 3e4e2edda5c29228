"""Enlarges a fragment by the environment's leading MP2 natural virtuals."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import scf

from mpccgen.chem.avas import NEARLY_WHOLE, TooFewOrbitals
from mpccgen.chem.basis import fitting_size
from mpccgen.chem.fragment import Fragment, semicanonical
from mpccgen.chem.integrals import transform, transform_memory
from mpccgen.chem.meanfield import fock_matrix
from mpccgen.kernels.choice import common_kernel
from mpccgen.remarks import Doubt, Remedy
from mpccgen.runtime import Executor, eig, memory

from .binding import call
from .planning import SLACK

LEAN_TILE, LEAN_WORK = 500_000, 4_000_000  # elements of a tile; bytes for the integrals' transformation
DEGENERATE = 1e-4  # of an occupation


def with_natural_virtuals(
    mf: scf.hf.RHF, fragment: Fragment, count: int, auxbasis: Any = None, limit: float = np.inf
) -> Fragment:
    """Move the `count` virtuals that the fragment's occupied pairs use most from the environment to the fragment."""
    I, A, environment = fragment.n_frag_occ, fragment.n_frag_vir, fragment.vir_environment
    remarks = list(fragment.remarks)
    if not I:
        return fragment.with_remarks([*remarks, Doubt("The fragment has no occupied pair, so --natural adds nothing.")])
    if count > environment.shape[1]:
        count = environment.shape[1]
        remarks.append(Doubt(f"The environment has only {count} virtual orbitals for --natural to add."))
    if not count:
        return fragment.with_remarks(remarks)

    occupations, vectors = np.linalg.eigh(_pair_density(mf, fragment, auxbasis, limit)[A:, A:])
    occupations, orbitals = occupations[::-1], environment @ vectors[:, ::-1]
    remarks = [remark for remark in remarks if not isinstance(remark, TooFewOrbitals)]
    if count < len(occupations) and occupations[count] > (1 - DEGENERATE) * occupations[count - 1]:
        fact = "--natural cuts a degenerate set of orbitals, so the energy depends on an arbitrary choice."
        remarks.append(Doubt(fact, (Remedy("Change it to take all of the set or none of it.", ("natural",)),)))
    before, after = (I * np.array([A, A + count]) / (fragment.n_occ * fragment.n_vir)) ** 2
    if before < NEARLY_WHOLE <= after:
        fact = "With --natural the fragment is nearly the whole space, so this run is CCSD, at CCSD's price."
        remarks.append(Doubt(fact))
    fock = fock_matrix(mf)
    return replace(
        fragment.with_remarks(remarks),
        vir_fragment=semicanonical(fock, np.hstack([fragment.vir_fragment, orbitals[:, :count]])),
        vir_environment=semicanonical(fock, orbitals[:, count:]),
    )


def natural_memory(sizes: Mapping[str, int], n_ao: int, *, lean: bool = True) -> int:
    """The bytes that finding them adds to the process."""
    o, v, Q = sizes["o"], sizes["v"], sizes["Q"]
    executor = _executor(lean)
    kernel = 8 * Q * o * (o + v) + common_kernel("pair_density").memory(sizes, executor, 8) + SLACK * executor.threads
    return max(kernel, transform_memory(sizes, n_ao, float, LEAN_WORK if lean else None, spill=lean))


def _pair_density(mf: scf.hf.RHF, fragment: Fragment, auxbasis: Any, limit: float) -> np.ndarray:
    n_aux = fitting_size(mf.mol, auxbasis, correlation=True)
    sizes = {"o": fragment.n_occ, "v": fragment.n_vir, "I": fragment.n_frag_occ, "Q": n_aux}
    lean = memory.resident() + natural_memory(sizes, mf.mol.nao, lean=False) > limit
    integrals = transform(mf, fragment, auxbasis, float, LEAN_WORK if lean else None, spill=lean, with_vv=False)
    integrals.close()
    blocks = {name: getattr(integrals, name) for name in ("F_oo", "F_vv", "J_ov")}
    return call(common_kernel("pair_density"), **blocks, n_I=sizes["I"], eig=eig, executor=_executor(lean))["density"]


def _executor(lean: bool) -> Executor:
    return Executor(soft_budget=LEAN_TILE) if lean else Executor()
