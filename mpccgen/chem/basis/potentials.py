"""Which basis sets were made for a core potential, and which potential. Without it, their energies mean nothing."""

import functools
import re

import numpy as np
from pyscf import gto
from pyscf.data import elements

from mpccgen.chem.basis.library import holds, is_in_library, key_of, library_name, load

# Families whose potentials are not in their own files: a pattern, the lightest element that has one, and its file.
_FAMILIES = (
    (r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.z", "H", r"\1"),
    (r"bfdv.z", "H", "bfdpp"),
    (r"qavgvszps", "Li", "ecpqvszp"),
    (r"(?:aug)?ccp(?:wc)?v(.)zpp", "H", r"ccpv\1zpp"),
    (r"(?:ma)?def2(?!.*(?:fit|ri)$).*", "Rb", "def2svp"),
    (r"ccpv.zppnr|gth.*", "H", ""),  # PySCF's library lacks these potentials, or has them under another keyword
    (r"pob.*", "Rb", ""),
    (r"minao", "Y", ""),
)
_OWN_POTENTIAL = re.compile(r"lanl|sbkjc|stuttgart|crenb")
# The share of a bare nucleus's 1s energy that a basis reaches. Every all-electron set of the library has over 0.97 up
# to Kr; beyond it, a relativistic contraction has as little as 0.39, and a valence set as much as 0.89.
_WHOLE_CORE, _LEAST_TO_KRYPTON, _LEAST_BEYOND = 0.97, 0.8, 0.35


@functools.cache
def core_potential(name: str, element: str) -> list:
    """The effective core potential that belongs to the basis, in PySCF's format; empty if the library has none."""
    key = _family_potential(name, element)
    key = _undecorated(name) if key is None else key
    file = gto.basis.ALIAS.get(key)
    if not (isinstance(file, str) and file.endswith(".dat")):
        return []
    try:
        return gto.basis.load_ecp(library_name(key), element)
    except gto.basis.BasisNotFoundError:
        return []


@functools.cache
def needs_potential(name: str | None, element: str, shells: tuple | None = None) -> bool:
    """Whether a basis was made for a potential. One that is not the library's is known by its `shells`."""
    if name and (_family_potential(name, element) is not None or core_potential(name, element)):
        return True
    charge, share = elements.charge(element), _share_of_1s(shells or load(name, element), element)
    if charge > 2 and share < (_LEAST_TO_KRYPTON if charge <= 36 else _LEAST_BEYOND):
        return True
    if is_in_library(name or "") or (share > _WHOLE_CORE and charge > 4):  # to Be, a potential may only blunt the cusp
        return False
    return any(holds(shells or (), key, element) and needs_potential(key, element) for key in _valence_sets(element))


def lacks_core(name: str, element: str) -> bool:
    """Whether a basis of the library leaves some of the element's electrons to a potential."""
    potential = core_potential(name, element)
    return potential[0] > 0 if potential else needs_potential(name, element)


def _valence_sets(element: str) -> list[str]:
    keys = filter(is_in_library, gto.basis.ALIAS)  # no name leads to a key with an underscore
    return [key for key in keys if _OWN_POTENTIAL.match(key) or _family_potential(key, element) is not None]


def _family_potential(name: str, element: str) -> str | None:
    for pattern, lightest, potential in _FAMILIES:
        match = re.fullmatch(pattern, _undecorated(name))
        if match and elements.charge(element) >= elements.charge(lightest):
            return match.expand(potential)
    return None


def _undecorated(name: str) -> str:
    """PySCF uncontracts a basis whose name starts with unc, and cuts it to what follows an @."""
    return key_of(name).removeprefix("unc").partition("@")[0]


def _share_of_1s(shells: tuple | list, element: str) -> float:
    s_shells, charge = [shell for shell in shells if shell[0] == 0], elements.charge(element)
    if not s_shells:
        return 0.0
    atom = gto.M(atom=[("H", (0, 0, 0))], basis={"H": s_shells}, spin=1, verbose=0, parse_arg=False)
    norms, vectors = np.linalg.eigh(atom.intor("int1e_ovlp"))
    vectors = vectors[:, norms > 1e-9] / np.sqrt(norms[norms > 1e-9])
    hamiltonian = vectors.T @ (atom.intor("int1e_kin") + charge * atom.intor("int1e_nuc")) @ vectors
    return float(np.linalg.eigvalsh(hamiltonian)[0] / (-(charge**2) / 2))
