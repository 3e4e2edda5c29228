"""What is to be said of a job's input, all of which is known before the SCF."""

from collections.abc import Iterator

from pyscf import gto

from mpccgen.chem.basis.survey import basis_remarks, fitting_remarks, relativistic_basis
from mpccgen.chem.input.geometry import NoBonds, geometry_doubts
from mpccgen.chem.input.given import GivenMolecule
from mpccgen.chem.input.molecule import frozen_count
from mpccgen.methods.mean_field import is_mean_field
from mpccgen.remarks import Doubt, Notice, Remark, Remedy
from mpccgen.settings import Group, options_of
from mpccgen.solve.choice import is_shipped

from .job import Job


def input_remarks(job: Job) -> list[Remark]:
    if job.model:
        return list(_on_the_options(job))
    s, mol = job.settings, job.mol
    n_frozen = None if is_mean_field(job.method) else frozen_count(mol, s.frozen)
    on_the_unit = geometry_doubts(job.geometry.without_ghosts())
    return [
        *_on_the_title(job),
        *(doubt for doubt in on_the_unit if job.expects_bonds or not isinstance(doubt, NoBonds)),
        *basis_remarks(mol, n_frozen, s.basis),
        *fitting_remarks(mol, s.scf_auxbasis, False),
        *(() if n_frozen is None else fitting_remarks(mol, s.auxbasis, True, n_frozen)),
        *_on_relativity(job, mol),
        *job.hamiltonian.check(mol),
        *_on_the_options(job),
    ]


def _on_the_title(job: Job) -> Iterator[Remark]:
    geometry, s = job.geometry, job.settings
    yield from geometry.remarks
    if job.ghosts:
        return
    where = "The molecule has" if isinstance(geometry, GivenMolecule) else "The file says"
    if geometry.charge not in (None, job.charge):
        yield Notice(f"{where} charge={geometry.charge}, but the charge {job.charge} was asked for.")
    elif geometry.charge and s.charge is None and not isinstance(geometry, GivenMolecule):
        yield Notice(f"The charge is {geometry.charge}, as its file says.")
    stated = geometry.multiplicity_at(job.charge if geometry.charge is None else geometry.charge)
    if stated not in (None, 1, job.multiplicity):
        state = "as a singlet" if job.multiplicity == 1 else f"with multiplicity {job.multiplicity}"
        yield Notice(f"{where} multiplicity={stated}, but with the options given it is run {state}.")
    elif job.multiplicity > 1 and s.multiplicity is None and not isinstance(geometry, GivenMolecule):
        yield Notice(f"The multiplicity is {job.multiplicity}, as its file says.")


def _on_relativity(job: Job, mol: gto.Mole) -> Iterator[Remark]:
    basis = relativistic_basis(mol)
    if job.hamiltonian.x2c and not job.settings.x2c:
        cause = f"the basis {basis}" if basis else "another species' basis"
        yield Notice(f"X2C is switched on, since {cause} was made for a relativistic Hamiltonian.")
    elif basis and not job.hamiltonian.x2c:
        fact = f"The basis {basis} was made for a relativistic Hamiltonian, but X2C is off."
        if job.settings.x2c is None:
            yield Doubt(fact, (Remedy("X2C cannot run beside a core potential: choose bases that all suit one."),))
        else:
            yield Doubt(fact, (Remedy("Leave out x2c=False."),))


def _on_the_options(job: Job) -> Iterator[Remark]:
    s, method = job.settings, job.method
    if isinstance(job.geometry, GivenMolecule) and s.basis is not None:
        yield Notice("The basis that was asked for replaces the molecule's own, and its core potentials.")
    has_low_level = not (is_shipped(method) or is_mean_field(method)) and method.fragment == "empty"
    unused = s.changed(*options_of(Group.FRAGMENT), "dca", *(() if has_low_level else options_of(Group.LOW_LEVEL)))
    if s.changed("accuracy") and method.fragment != "local":
        yield Doubt(f"{method.name} is not a local method, so --accuracy has no effect.")
    if unused and method.fragment != "chosen":
        yield Doubt(f"{method.name} takes no fragment, so these have no effect: {', '.join(unused)}.")
