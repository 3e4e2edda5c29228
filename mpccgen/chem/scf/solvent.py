"""A solvent as a conductor-like polarisable continuum (C-PCM), with PySCF's cavity and dielectric constants."""

import re

import numpy as np
import scipy.linalg
import scipy.special
from pyscf import df, gto, lib, scf
from pyscf.data import elements, radii
from pyscf.solvent import pcm, smd

from mpccgen.errors import InputError, unknown
from mpccgen.remarks import Notice, Remark
from mpccgen.runtime.threads import each, team_size
from mpccgen.storage.packed import triangle

RADIUS_SCALE = 1.2  # of Bondi's radii, as in PySCF
NO_RADIUS = 1.999999  # Angstrom, which PySCF's table holds where it knows none
BLOCK_BYTES = 1 << 22  # of the integrals that a thread holds
KEPT_BYTES = 1 << 25  # of integrals that are computed only once: all of a small molecule's

_ABBREVIATIONS = {
    "h2o": "water",
    "acn": "acetonitrile",
    "mecn": "acetonitrile",
    "ccl4": "carbon tetrachloride",
    "chcl3": "chloroform",
    "ch2cl2": "dichloromethane",
    "dcm": "dichloromethane",
    "dma": "N,N-dimethylacetamide",
    "dmf": "N,N-dimethylformamide",
    "dmso": "dimethylsulfoxide",
    "et2o": "diethylether",
    "ether": "diethylether",
    "etoh": "ethanol",
    "meoh": "methanol",
    "thf": "tetrahydrofuran",
}


def solvent_name(name: str) -> str:
    """The name in PySCF's table, whatever the case, spaces and hyphens; or an error that suggests the nearest."""
    if not isinstance(name, str):
        raise InputError(f"The solvent must be a name such as 'water', not {type(name).__name__}.")
    names = [known for known in smd.solvent_db if known]
    spellings = {known.removeprefix("n-"): known for known in names} | {known: known for known in names}
    spellings |= _ABBREVIATIONS
    for spelling, known in spellings.items():
        if _squeezed(spelling) == _squeezed(name):
            return known
    raise unknown("solvent", name[:60], spellings)


def dielectric_constant(name: str) -> float:
    return float(smd.solvent_db[name][5])


def solvent_remarks(mol: gto.Mole, name: str) -> list[Remark]:
    remarks: list[Remark] = [
        Notice(
            f"The solvent is {name}, as a continuum (C-PCM, dielectric constant {dielectric_constant(name):g}). "
            "Its field is frozen at the SCF's."
        )
    ]
    numbers = sorted({elements.charge(symbol) for symbol in mol.elements} - {0})
    if missing := [elements.ELEMENTS[z] for z in numbers if abs(radii.VDW[z] * radii.BOHR - NO_RADIUS) < 1e-9]:
        remarks.append(
            Notice(
                f"Bondi gives no radius for {', '.join(missing)}, so the cavity takes PySCF's placeholder of "
                f"{NO_RADIUS:.1f} Angstrom. That matters where the metal is exposed to the solvent."
            )
        )
    return remarks


class Continuum(pcm.PCM):
    """PySCF's default PCM, but ghosts have no cavity, and the work is shared by the team within known memory."""

    def __init__(self, mol: gto.Mole, name: str) -> None:
        super().__init__(mol)
        self.eps = dielectric_constant(name)
        # PySCF's gradient builds the cavity anew, and there a ghost's sphere must have no size.
        self.radii_table = np.concatenate([[1e-8], RADIUS_SCALE * pcm.modified_Bondi[1:]])
        self._cavity: _Cavity | None = None

    def reset(self, mol: gto.Mole | None = None) -> "Continuum":
        """Free the cavity's matrix, which is built again when it is needed."""
        self._cavity = None
        return super().reset(mol)

    def kernel(self, dm: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy of polarisation at a density, and the reaction field over atomic orbitals."""
        cavity = self._built_cavity()
        total = np.reshape(dm, (-1, self.mol.nao, self.mol.nao)).sum(axis=0)  # over spins
        potential = cavity.nuclear_potential + cavity.electronic_potential(total)
        charges = self._induced(potential)
        return float(charges @ potential) / 2, cavity.field(charges)

    def _B_dot_x(self, change: np.ndarray) -> np.ndarray:
        """The change in the reaction field for a symmetric change in the density."""
        cavity = self._built_cavity()
        return cavity.field(self._induced(cavity.electronic_potential(change)))

    def _induced(self, potential: np.ndarray) -> np.ndarray:
        return (1 / self.eps - 1) * self._built_cavity().charges_with(potential)

    def _built_cavity(self) -> "_Cavity":
        if self._cavity is None:
            self._cavity = _Cavity(self.mol)
        return self._cavity


def solvated(mf: scf.hf.SCF, name: str) -> scf.hf.SCF:
    return pcm.pcm_for_scf(mf, Continuum(mf.mol, name))


def solvent_bytes(mol: gto.Mole) -> int:
    """The cavity's matrix and kept integrals. The others take no more of a thread's memory than the fitted ones."""
    points = len(_surface(mol)["grid_coords"])
    return 8 * points**2 + min(KEPT_BYTES, 8 * points * triangle(int(mol.nao)))


class _Cavity:
    """Gaussian charges on the molecule's surface: Lange and Herbert, J. Chem. Phys. 133, 244111 (2010)."""

    def __init__(self, mol: gto.Mole) -> None:
        surface = _surface(mol)
        self.mol, self.points, self.sharpness = mol, surface["grid_coords"], surface["charge_exp"]
        self.nuclear_potential = mol.atom_charges() @ np.array([self._potential(at) for at in mol.atom_coords()])
        repulsion = np.empty((len(self.points), len(self.points)))
        for row, point, sharpness in zip(repulsion, self.points, self.sharpness):
            row[:] = self._potential(point, 1 / sharpness)
        np.fill_diagonal(repulsion, self.sharpness * np.sqrt(2 / np.pi) / surface["switch_fun"])
        self._factor = scipy.linalg.cho_factor(repulsion.T, overwrite_a=True, check_finite=False)
        self._point_bytes = 8 * triangle(mol.nao)
        step = max(1, BLOCK_BYTES // self._point_bytes)
        self._blocks = [slice(start, start + step) for start in range(0, len(self.points), step)]
        self._kept: dict[int, np.ndarray] = {}  # blocks of integrals, by their first point

    def charges_with(self, potential: np.ndarray) -> np.ndarray:
        """The surface charges that have this potential."""
        return scipy.linalg.cho_solve(self._factor, potential, check_finite=False)

    def electronic_potential(self, density: np.ndarray) -> np.ndarray:
        """On the surface."""
        packed = lib.pack_tril(2 * density - np.diag(density.diagonal()))
        return -np.concatenate(each(lambda block: packed @ self._integrals(block), self._blocks))

    def field(self, charges: np.ndarray) -> np.ndarray:
        """An electron's energy over atomic orbitals, among these surface charges."""

        def partial_sum(blocks: list[slice]) -> np.ndarray:
            total = np.zeros(triangle(self.mol.nao))
            for block in blocks:
                total -= self._integrals(block) @ charges[block]
            return total

        dealt = [self._blocks[thread :: team_size()] for thread in range(team_size())]
        return lib.unpack_tril(np.sum(each(partial_sum, dealt), axis=0))

    def _integrals(self, block: slice) -> np.ndarray:
        """The repulsion of the pairs of atomic orbitals with some points."""
        integrals = self._kept[block.start] if block.start in self._kept else self._computed(block)
        if block.stop * self._point_bytes <= KEPT_BYTES:
            self._kept[block.start] = integrals
        return integrals

    def _computed(self, block: slice) -> np.ndarray:
        mol, name = self.mol, "int3c2e_cart" if self.mol.cart else "int3c2e_sph"
        optimizer = gto.moleintor.make_cintopt(mol._atm, mol._bas, mol._env, name)  # PySCF's own would pair the points
        charges = gto.fakemol_for_charges(self.points[block], expnt=self.sharpness[block] ** 2)
        charges.cart = mol.cart
        return df.incore.aux_e2(mol, charges, name, aosym="s2ij", cintopt=optimizer)

    def _potential(self, centre: np.ndarray, width: float = 0.0) -> np.ndarray:
        """Each surface charge's repulsion with a unit Gaussian charge."""
        distance = np.maximum(np.linalg.norm(self.points - centre, axis=1), 1e-100)
        return scipy.special.erf(distance / np.hypot(1 / self.sharpness, width)) / distance


def _surface(mol: gto.Mole) -> dict:
    """Of the real atoms. PySCF gives a ghost a sphere."""
    real = [(symbol, at) for symbol, at in zip(mol.elements, mol.atom_coords()) if elements.charge(symbol)]
    any_shell = [[0, [1.0, 1.0]]]
    nuclei = gto.M(atom=real, unit="bohr", basis={"default": any_shell}, spin=None, verbose=0, parse_arg=False)
    return pcm.gen_surface(nuclei, rad=RADIUS_SCALE * pcm.modified_Bondi)


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_\u2010-\u2014-]", "", name.lower())
