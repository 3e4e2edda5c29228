"""One molecule with its options, checked before any SCF."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from pyscf import gto, scf

from mpccgen import values
from mpccgen.chem.basis.library import key_of
from mpccgen.chem.basis.names import BasisNames
from mpccgen.chem.basis.pair import BasisPair, at_cardinal
from mpccgen.chem.basis.survey import relativistic_basis
from mpccgen.chem.input.fcidump import is_fcidump
from mpccgen.chem.input.geometry import Geometry, electrons
from mpccgen.chem.input.given import GivenMolecule
from mpccgen.chem.input.molecule import make_molecule
from mpccgen.chem.input.point_charges import read_point_charges
from mpccgen.chem.input.xyz import read_xyz
from mpccgen.chem.scf.functional import HARTREE_FOCK
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import VACUUM, MeanField, solve_scf
from mpccgen.chem.spin import reference_for, unpaired_count
from mpccgen.cluster.scheduler import cluster_of
from mpccgen.dsl import Method
from mpccgen.errors import InputError, Missed
from mpccgen.methods import embedding, mean_field
from mpccgen.methods.embedding import Embedding
from mpccgen.methods.mean_field import functional_of, is_mean_field, method_of
from mpccgen.methods.reference import Reference
from mpccgen.methods.results import Counts, Estimate
from mpccgen.runtime import memory
from mpccgen.settings import COMPARISONS, LOCAL, Settings
from mpccgen.solve.choice import choose, is_local

SCF_GRADIENT = 1e-6
FAILURES = (InputError, Missed, np.linalg.LinAlgError)  # of one job, after which a command may go on

Molecule: TypeAlias = str | os.PathLike | gto.Mole  # as a user gives one
Output: TypeAlias = str | os.PathLike | None  # a file that may be asked for


class Share(NamedTuple):
    """The weights in a composite energy of a part's HF energy, its own correlation energy and its MP2 one."""

    hf: float
    own: float
    mp2: float = 0


WHOLE = Share(1, 1)


@dataclass(frozen=True)
class Job:
    """Small, and can be pickled."""

    name: str
    geometry: Geometry
    settings: Settings
    method: Method
    ghosts: tuple[int, ...] = ()  # the atoms that a counterpoise run takes away
    hamiltonian: Hamiltonian = VACUUM
    counts: Counts | None = None  # another geometry's, in place of those that the thresholds choose
    follows: bool = False  # it stays on its neighbour's SCF solution
    derivatives: tuple[str, ...] = ()  # that it must give: "gradient", "dipole", "hessian", "natural_orbitals"
    cardinal: int | None = None  # of its basis, if it is one of an extrapolation's two jobs
    share: Share = WHOLE
    is_part: bool = False  # of a composite
    guide: tuple[Method, Settings] | None = None  # of the part whose choice among SCF solutions it repeats
    expects_bonds: bool = True  # or else its unit is in doubt
    model: str | None = None  # the digest of a file that gives the whole Hamiltonian
    keeps_calculation: bool = False  # in its result, for what is derived from it

    @cached_property
    def state(self) -> tuple[int, int | None]:
        """The charge, and the multiplicity if one is stated."""
        return self.geometry.state(self.settings.charge, self.settings.multiplicity)

    @property
    def charge(self) -> int:
        return self.state[0]

    @property
    def multiplicity(self) -> int:
        return self.state[1] or 1

    @property
    def reference(self) -> str:
        return reference_for(self.multiplicity, self.settings.reference, self.name)

    @property
    def stability(self) -> str:
        """One that follows seeks no other solution, and a monomer would find one among its ghosts."""
        asked = self.settings.stability
        return "skip" if self.follows and (self.ghosts or asked == "auto") else asked

    @property
    def real_symbols(self) -> list[str]:
        return [self.geometry.symbols[atom] for atom in self.geometry.real_atoms if atom not in self.ghosts]

    @property
    def inputs(self) -> list[object]:
        """What it was read from. No output may replace those that are files."""
        return [self.geometry.source, self.settings.method, self.settings.point_charges]

    @property
    def limit(self) -> float:
        """The bytes that the process may hold."""
        return memory.allowed() if self.settings.max_memory is None else self.settings.max_memory * 1e6

    @property
    def basis_name(self) -> str:
        return "its own basis" if self.settings.basis is None else str(BasisNames.read(self.settings.basis))

    @property
    def functional(self) -> str:
        return functional_of(self.method)

    @property
    def basis_pair(self) -> BasisPair | None:
        return BasisPair.of(self.settings.basis, self.settings.auxbasis, self.settings.scf_auxbasis)

    @cached_property
    def stages(self) -> dict[str, Self]:
        """What is run on one SCF, by its name in a checkpoint. A comparison with CCSD(T) gives CCSD on its way."""
        stages = {"total": self}
        if asked := self.settings.compared:
            uncut = self.with_settings(triples_occupation=None)
            stages["ccsd"] = replace(uncut, method=choose(COMPARISONS[asked[-1]]), counts=None, derivatives=())
        if self.share.mp2 and self.derivatives:  # every run has the energy of MP2, but not its forces
            stages["mp2"] = self.at_level("mp2")
        return stages

    def at_level(self, method: str, basis: Any = None) -> Self:
        """The same molecule by another method, and perhaps in another basis."""
        settings = self.settings.at_level(method, basis)
        return replace(self, settings=settings, method=method_of(settings), counts=None, share=WHOLE)

    def with_settings(self, **changes: Any) -> Self:
        return replace(self, settings=self.settings.replace(**changes))

    def moved(self, coordinates: np.ndarray) -> Self:
        return replace(self, geometry=self.geometry.moved(coordinates))

    @cached_property
    def parts(self) -> list[Self]:
        """One job for each basis, or else the job itself. The method's own come last, and the smaller first."""
        if (larger := self.settings.mp2_basis) is None and not self.basis_pair:
            return [self]
        own, added = self.with_settings(mp2_basis=None)._in_each_basis(), []
        if larger is not None:
            own = {key: replace(job, share=Share(0, job.share.own, -job.share.own)) for key, job in own.items()}
            by_mp2 = self.at_level("mp2", larger)._in_each_basis()
            if by_mp2.keys() == own.keys():
                raise InputError("--mp2-basis is the same as --basis, and so would add nothing. Give a larger one.")
            for key, job in by_mp2.items():
                if same := own.get(key):  # which has that MP2 already
                    share = Share(job.share.hf, same.share.own, same.share.mp2 + job.share.own)
                    own[key] = replace(same, share=share)
                else:
                    added.append(job)
        first = next(iter(own.values()))
        guide = first.method, first.settings.replace(scheduler=None)
        return [
            replace(job, name=f"{self.name} in {job.basis_name}", is_part=True, guide=None if job is first else guide)
            for job in (*added, *own.values())
        ]

    def _in_each_basis(self) -> dict[str, Self]:
        s, jobs = self.settings, []
        if pair := self.basis_pair:
            if self.functional != HARTREE_FOCK:
                raise InputError(f"No extrapolation is known for {self.functional}. Name one basis.")
            for cardinal, *weights in zip(pair.cardinals, pair.hf_weights, pair.weights):
                bases = {key: at_cardinal(getattr(s, key), cardinal) for key in ("basis", "auxbasis", "scf_auxbasis")}
                jobs.append(replace(self.with_settings(**bases), cardinal=cardinal, share=Share(*weights)))
        return {key_of(job.basis_name): job for job in jobs or [self]}

    @cached_property
    def mol(self) -> gto.Mole:
        self.check_spin()
        if self.basis_pair or self.settings.mp2_basis is not None:
            one = self.parts[-1].basis_name
            raise InputError(f"This command works in one basis, and cannot extrapolate. Name one, such as {one}.")
        if isinstance(self.geometry, GivenMolecule):
            return self.geometry.molecule(self.settings.basis, self.charge, self.ghosts, self.multiplicity)
        return make_molecule(self.geometry, self.settings.basis, self.charge, self.ghosts, self.multiplicity)

    def check_spin(self) -> None:
        count = electrons(self.real_symbols, self.charge)
        subject = f"With charge {self.charge}, {self.name} has {count} electrons"
        if count <= 0:
            raise InputError(f"{subject}. Give a lower charge.")
        unpaired_count(count, self.state[1], subject)
        reference_for(self.multiplicity, self.settings.reference, self.name)

    def estimate(self, **how: bool) -> Estimate:
        """This also checks the options against the molecule."""
        self.hamiltonian.check(self.mol)
        return reduce(add, (job._estimate(how) for job in self.stages.values()))

    def _estimate(self, how: Mapping[str, Any]) -> Estimate:
        arguments, forces = (self.mol, self.method, self.settings, self.limit), bool(self.derivatives)
        if is_mean_field(self.method):
            return mean_field.estimate(*arguments, forces=forces, hamiltonian=self.hamiltonian)
        if not is_local(self.method):
            return embedding.estimate(*arguments, forces=forces, hamiltonian=self.hamiltonian, **how)
        from mpccgen.methods import local  # only now, so that other methods start sooner

        return local.estimate(*arguments, forces=forces, hamiltonian=self.hamiltonian)

    def solve_scf(self, guesses: Iterable[np.ndarray | None] = (None,), stability: str = "") -> list[MeanField]:
        """The solutions from the first of the densities that converges. None is PySCF's own guess."""
        s, how = self.settings, self._scf_options(guesses, stability)
        how |= {"hamiltonian": self.hamiltonian, "reference": s.reference, "functional": self.functional}
        fields = solve_scf(self.mol, s.scf_auxbasis, name=self.name, **how)
        return [min(fields, key=lambda field: field.mf.e_tot)] if is_mean_field(self.method) else fields

    def _scf_options(self, guesses: Iterable[np.ndarray | None] | None, stability: str) -> dict[str, Any]:
        tolerance, room = min(SCF_GRADIENT, (self.settings.tol or 1) / 10), int(self.limit - memory.resident())
        return {
            "guesses": guesses,
            "stability": stability or self.stability,
            "tolerance": tolerance,
            "max_memory_bytes": room,
        }

    def reference_on(self, mf: scf.hf.SCF) -> Reference:
        if is_mean_field(self.method):
            raise InputError(f"This command needs a correlated method, and {self.method.name} is only an SCF.")
        return Reference(mf, self.settings)

    def calculation(self, reference: Reference) -> Embedding:
        """With its orbitals chosen, and not yet run."""
        return Embedding(reference, self.method, self.settings, self.limit, counts=self.counts)

    def unsolved(self) -> Embedding:
        """Its calculation on the lowest SCF solution, for a developer's look."""
        self.estimate().check(self.limit)
        return self.calculation(self.reference_on(self.solve_scf()[0].mf))

    def holding(self, calculation: Embedding) -> Self:
        """One that makes that calculation's fragment anew at another geometry."""
        return replace(self, counts=calculation.counts)


def read_settings(default: str = LOCAL, /, **options: Any) -> Settings:
    """From a user's keywords, with the values that only the chemistry or the cluster can read."""
    settings = Settings.of(default, **options)
    if settings.scheduler is not None and settings.changed("device"):
        raise InputError("--device runs the kernels here, and --scheduler on workers. Give only one.")
    changes: dict[str, Any] = {"scheduler": cluster_of(settings.scheduler)}
    for name in ("auxbasis", "scf_auxbasis"):
        if isinstance(names := getattr(settings, name), Mapping):
            with suppress(InputError):  # names by element may leave elements out, as text may; any other is PySCF's
                BasisNames.read(names)
                changes[name] = ",".join(f"{element}={own}" for element, own in names.items())
    if isinstance(charges := settings.point_charges, str | os.PathLike):
        changes["point_charges"] = values.path(charges, "--point-charges")
    elif charges is not None:
        changes["point_charges"] = read_point_charges(charges) or None
    return settings.replace(**changes)


def read_frames(molecule: Molecule, settings: Settings) -> list[Geometry]:
    if isinstance(molecule, gto.MoleBase):
        if settings.changed("unit"):
            raise InputError("A PySCF molecule has its own unit. Leave out `unit`, and give point charges in Angstrom.")
        return [GivenMolecule.of(molecule)]
    path = values.path(molecule, "A molecule that is not a pyscf.gto.Mole")
    if is_fcidump(path):
        raise InputError(f"{path} is an FCIDUMP file. It has no atoms, so this command cannot take it: use `run`.")
    if settings.basis is None:
        raise InputError("No basis was given. Name one, as in --basis cc-pvdz.")
    return read_xyz(path, settings.unit)


def read_geometry(molecule: Molecule, settings: Settings) -> Geometry:
    frames = read_frames(molecule, settings)
    if len(frames) > 1:
        raise InputError(f"{molecule} has {len(frames)} frames. Use `mpccgen scan` for all of them, or keep only one.")
    return frames[0]


def read_job(molecule: Molecule | Geometry, settings: Settings, **fields: Any) -> Job:
    geometry = molecule if isinstance(molecule, Geometry) else read_geometry(molecule, settings)
    return in_one_hamiltonian([Job(geometry.source, geometry, settings, method_of(settings), **fields)])[0]


def in_one_hamiltonian(jobs: Sequence[Job], deciding: int | None = None) -> list[Job]:
    """With X2C if any basis of the first `deciding` jobs needs it, and all of those allow it."""
    s, x2c = jobs[0].settings, jobs[0].settings.x2c
    if x2c is None:
        mols = [part.mol for job in jobs[:deciding] for part in job.parts]
        x2c = any(map(relativistic_basis, mols)) and not any(mol.has_ecp() for mol in mols)
    hamiltonian = Hamiltonian.of(x2c, s.solvent, s.point_charges, s.unit)
    return [job if job.hamiltonian == hamiltonian else replace(job, hamiltonian=hamiltonian) for job in jobs]
