"""The relaxed density and the gradient: each choice of orbitals is undone in turn, the last one first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.integrals.fitting import Fitting
from mpccgen.chem.orbitals.fragment import whole_space
from mpccgen.chem.scf.determinant import Space
from mpccgen.chem.scf.meanfield import fock_matrices
from mpccgen.chem.spin import spaces_of
from mpccgen.errors import Missed
from mpccgen.remarks import Doubt
from mpccgen.runtime.threads import team

from .cuts import Projector, frozen_cut
from .densities import Densities
from .field import field_of, scf_density
from .lagrangian import OrbitalLagrangian, fock_density, to_atomic_orbitals
from .one_electron import OneElectron, two_centre_gradient
from .support import check_differentiable, check_same
from .three_centre import fitted_gradient, integrals_within
from .z_vector import relax

LEAST_TORQUE = 1e-3  # Eh; more than float32 and a default tolerance leave, and less than a missing term would


@dataclass(frozen=True, eq=False)
class Response:
    """Of the total energy, in atomic units and the molecule's own axes."""

    density: np.ndarray  # relaxed, as [spin, m, n] over atomic orbitals; a closed shell's one holds both spins
    dipole: np.ndarray  # about the origin
    gradient: np.ndarray | None  # [atom, xyz]
    remarks: tuple[Doubt, ...] = ()


def respond(
    mf: scf.hf.SCF,
    fitting: Fitting,
    spins: Sequence[Densities],
    *,
    tolerance: float = 1e-6,
    room: float = np.inf,
    forces: bool = True,
) -> Response:
    """`fitting` made the J of the densities, `tolerance` is the Z-vector's residual norm, and `room` the bytes to add.

    Without `forces` it stops at the relaxed density. Raises NoAnalyticGradient rather than leave out a term.
    """
    check_differentiable(mf, [spin.fragment for spin in spins])
    with integrals_within(fitting, room) as stack:
        slopes = to_atomic_orbitals(spins, stack)
        gradient = fitted_gradient(mf.mol, fitting, stack) if forces else np.zeros((mf.mol.natm, 3))
    lagrangians, remarks = _without_correlation(mf), []
    with team(1):
        for spin, own, slope in zip(spins, lagrangians, slopes):
            own.slope += slope
            own.add_to_density(fock_density(spin))
            if spin.fragment.projection:
                projector = Projector(mf.mol, spin.fragment.projection)
                cuts = projector.cuts(spin.fragment, own.overlap)
                remarks += [doubt for cut in cuts for doubt in cut.doubts()]
                gradient += projector.hold(cuts, own) if cuts else 0
            _check_stationary(spin, own, tolerance)
            core = frozen_cut(spin.fragment, own)
            remarks += core.doubts()
            own.add_to_density(own.multipliers(core.inside, core.outside))
    response = _relaxed(mf, lagrangians, gradient if forces else None, tolerance, room)
    return replace(response, remarks=tuple(dict.fromkeys(remarks)))


def scf_response(mf: scf.hf.SCF, *, tolerance: float = 1e-6, room: float = np.inf) -> Response:
    """Of the Hartree-Fock energy alone."""
    check_differentiable(mf, whole_space(mf).spins)
    return _relaxed(mf, _without_correlation(mf), np.zeros((mf.mol.natm, 3)), tolerance, room)


def nuclear_dipole(mol: gto.Mole) -> np.ndarray:
    return mol.atom_charges() @ mol.atom_coords()


def _without_correlation(mf: scf.hf.SCF) -> list[OrbitalLagrangian]:
    overlap, focks = mf.mol.intor_symmetric("int1e_ovlp"), fock_matrices(mf)
    with team(1):
        return [
            OrbitalLagrangian(fock, overlap, Space.canonical(fock, occupied), Space.canonical(fock, virtual))
            for fock, (occupied, virtual) in zip(focks, spaces_of(mf))
        ]


def _relaxed(
    mf: scf.hf.SCF, spins: list[OrbitalLagrangian], gradient: np.ndarray | None, tolerance: float, room: float
) -> Response:
    """With the SCF's energy and its condition. `gradient` is of the terms so far, or None if none is wanted."""
    mol, terms, occupied = mf.mol, OneElectron(mf), [own.occupied.orbitals for own in spins]
    reference, core = scf_density(occupied), terms.matrix()
    with field_of(mf, occupied, room) as field:
        for own, density, potential in zip(spins, reference, field.on_occupied(reference)):
            check_same(potential, (own.fock - core) @ own.occupied.orbitals, "two-electron part")
            own.add(own.fock, density)
        relax(spins, field, tolerance)
        correlation = np.array([own.density for own in spins])
        if gradient is not None:
            gradient = gradient + field.gradient(reference / 2 + correlation)
    total = np.sum(reference + correlation, axis=0)
    if gradient is not None:
        weighted = np.sum([own.overlap_density() for own in spins], axis=0)
        gradient += terms.gradient(total) + two_centre_gradient(mol, "int1e_ipovlp", weighted)
    with mol.with_common_origin((0, 0, 0)):
        dipole = nuclear_dipole(mol) - np.einsum("xmn,mn->x", mol.intor_symmetric("int1e_r", comp=3), total)
    return Response(reference + correlation, dipole, gradient)


def _check_stationary(spin: Densities, own: OrbitalLagrangian, tolerance: float) -> None:
    """A torque that is left here belongs to a choice of orbitals that has no multiplier."""
    left = max(abs(own.torque(C, C)).max(initial=0) for C in (spin.fragment.occupied, spin.fragment.virtual))
    if not left < max(LEAST_TORQUE, 100 * tolerance):
        raise Missed(
            f"The gradient would lack a term: the Lagrangian has a slope of {left:.1e} Eh for a rotation that should "
            "not change it. Tighten --tol, or give --precision double."
        )
