"""What a local run asks for and will take, known before its SCF."""

from dataclasses import replace

import numpy as np
from pyscf import gto

from mpccgen.chem.input.molecule import space_sizes
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import VACUUM
from mpccgen.chem.scf.occupations import has_transition_metal
from mpccgen.chem.spin import reference_for
from mpccgen.cluster.scheduler import cluster_of
from mpccgen.dsl import Method
from mpccgen.errors import InputError
from mpccgen.runtime import memory
from mpccgen.settings import NOT_LOCAL, Settings
from mpccgen.solve.choice import owner_of_triples
from mpccgen.solve.kernels.keys import Lift
from mpccgen.solve.local.accuracy import ACCURACIES, Accuracy
from mpccgen.solve.local.kernels import module
from mpccgen.solve.local.plan import Plan, plan_for
from mpccgen.solve.planning import Budget
from mpccgen.spin import Spun, by_name

from ..results import Estimate, PlanSummary
from ..scf_needs import ScfNeeds


def check_options(method: Method, settings: Settings, *, forces: bool = False) -> None:
    """With no molecule."""
    other = "mpcc-t" if method.corrections else "mpcc"
    if forces:
        raise InputError(f"{method.name} has no forces, since its cuts make the energy step. Give --method {other}.")
    if len(method.corrections) > 1:
        raise InputError(f"{method.name} is local, so its only correction can be the triples.")
    for name in ("triple_energy", "slot_pair") if method.corrections else ():
        module(name, owner_of_triples(method))  # which refuses a correction that has no local form
    if given := settings.changed(*NOT_LOCAL):
        raise InputError(
            f"{given[0]} has no meaning for {method.name}, in which every occupied orbital is a fragment, and "
            f"--accuracy sets all cuts and tolerances. Leave it out, or give --method {other}."
        )


def check_spins(method: Method, reference: str) -> None:
    """An edited method may have no open-shell form, or two."""
    if reference != "rhf":
        Lift.of(method)


def estimate(
    mol: gto.Mole,
    method: Method,
    settings: Settings,
    limit: float = np.inf,
    *,
    forces: bool = False,
    hamiltonian: Hamiltonian = VACUUM,
) -> Estimate:
    """From the sizes that fragments usually have. The run plans again once MP2 has given the real ones."""
    check_options(method, settings, forces=forces)
    check_spins(method, reference := reference_for(abs(mol.spin) + 1, settings.reference))
    sizes, scf = sizes_of(mol, settings, reference), ScfNeeds.of(mol, settings, hamiltonian, reference)

    def within(limit: float) -> Estimate:
        plan = plan_for(
            method,
            accuracy_for(mol, settings),
            sizes,
            settings,
            Budget(limit, memory.resident() + scf.left, cluster_of(settings.scheduler)),
        )
        peak, least = scf.peak_and_least(scf.left + plan.bytes, limit)
        return Estimate(
            sizes | {"I": 0, "A": 0},
            plan.flops,
            scf.seconds,
            plan.seconds,
            peak,
            least,
            summary_of(plan),
            plan.cluster_figures() if plan.cluster else None,
        )

    return replace(within(limit), least=within(0).least)


def accuracy_for(mol: gto.Mole, settings: Settings) -> Accuracy:
    named = ACCURACIES[settings.accuracy]
    return named.for_metals() if has_transition_metal(mol) else named


def sizes_of(mol: gto.Mole, settings: Settings, reference: str) -> dict[str, Spun]:
    spins = [space_sizes(mol, settings.auxbasis, settings.frozen, spin) for spin in range(1 + (reference != "rhf"))]
    return by_name(spins) | {"Q": spins[0]["Q"], "N": int(mol.nao), "H": hydrogens(mol)}


def hydrogens(mol: gto.Mole) -> int:
    return mol.elements.count("H")


def summary_of(plan: Plan) -> PlanSummary:
    return PlanSummary(
        "exact",
        None,
        plan.dtype.name,
        max(plan.threads.values()),
        plan.workers,
        0,
        plan.spill or plan.shelves,
        plan.flops,
        plan.bytes,
    )
