"""PySCF molecules from geometries, and the sizes of a job before its SCF."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral

from pyscf import gto
from pyscf.data import elements

from mpccgen.chem.basis.core import RULES, core_sizes
from mpccgen.chem.basis.library import shells_of
from mpccgen.chem.basis.names import BasisNames, Named
from mpccgen.chem.basis.potentials import core_potential, needs_potential
from mpccgen.chem.basis.reference import Reference, atomic_occupation, choose_reference, real_atoms
from mpccgen.chem.basis.survey import fitting_size
from mpccgen.chem.input.geometry import Geometry, bonds
from mpccgen.chem.spin import unpaired_count
from mpccgen.errors import InputError, unknown


def make_molecule(
    geometry: Geometry,
    basis: Named,
    charge: int | None = None,
    ghosts: Iterable[int] = (),
    multiplicity: int | None = None,
) -> gto.Mole:
    """A molecule with its basis sets' core potentials. `charge` defaults to the geometry's, else to 0.

    With no `multiplicity` it must be able to be a singlet.
    The atoms numbered in `ghosts` keep their basis functions and lose all else.
    """
    asked, ghosts = BasisNames.read(basis), set(ghosts)
    charge = (geometry.charge or 0) if charge is None else charge
    if not _is_whole(charge):
        raise InputError(f"The charge must be a whole number, not {charge!r:.40}.")
    names = {symbol: _basis_for(symbol, asked) for symbol in dict.fromkeys(geometry.symbols)}
    real = [symbol for atom, symbol in enumerate(geometry.symbols) if atom not in ghosts]
    ecp = _core_potentials({symbol: names[symbol] for symbol in real})
    electrons = sum(elements.charge(symbol) - (ecp[symbol][0] if symbol in ecp else 0) for symbol in real) - charge
    subject = f"With charge {charge}, {geometry.source or 'the molecule'} has {electrons} electrons"
    if electrons <= 0:
        raise InputError(f"{subject}. Give a lower charge.")
    spin = unpaired_count(electrons, multiplicity, subject)
    atoms = [
        (f"ghost-{symbol}" if atom in ghosts else symbol, tuple(map(float, position)))
        for atom, (symbol, position) in enumerate(zip(geometry.symbols, geometry.coordinates))
    ]
    labelled = {label: names[symbol] for (label, _), symbol in zip(atoms, geometry.symbols)}
    sets = labelled if len(set(names.values())) > 1 else names[geometry.symbols[0]]
    mol = gto.M(
        atom=atoms, unit="angstrom", basis=sets, ecp=ecp, charge=int(charge), spin=spin, verbose=0, parse_arg=False
    )
    if max(mol.nelec) > mol.nao:
        options = "--charge, --multiplicity" if spin else "--charge"
        raise InputError(f"{subject}, more than its {mol.nao} basis functions hold. Check {options} and --basis.")
    return mol


def core_rule(frozen: int | str | None) -> str | None:
    """The rule that a value of `frozen` names, unless it is a number."""
    word = frozen.strip().lower() if isinstance(frozen, str) else None
    return word if word in RULES else None


def frozen_count(mol: gto.Mole, frozen: int | str | None) -> int:
    """The orbitals of each spin that are left uncorrelated."""
    occupied = int(min(mol.nelec))
    if rule := core_rule(frozen):
        return min(sum(core_sizes(mol, rule)), occupied)
    count = 0 if frozen is None else frozen
    if isinstance(count, str) and count.strip().isdecimal() and len(count) < 10:
        count = int(count)
    if not _is_whole(count) or not 0 <= int(count) <= occupied:
        kind = "doubly occupied" if mol.spin else "occupied"
        raise InputError(
            f"Cannot freeze {frozen!r:.40} orbitals: the molecule has {occupied} {kind} ones. "
            f"For --frozen give a number from 0 to {occupied}, 'core' or 'auto'."
        )
    return int(count)


def checked_size(size: Sequence[int], spaces: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """A fragment's occupied and virtual counts for each spin, if the `spaces` have that many.

    Two counts are alpha's, and leave as many occupied and virtual orbitals outside the fragment for beta.
    """
    counts = list(size) if isinstance(size, Iterable) else []
    limits = [most for space in spaces for most in space]
    if len(counts) not in (2, len(limits)) or not all(_is_whole(n) and 0 <= n <= m for n, m in zip(counts, limits)):
        ranges = [f"0 to {o} occupied orbitals, and 0 to {v} virtual ones" for o, v in spaces]
        raise InputError(
            f"A fragment cannot have the size {size!r:.40}. For --size give two counts: "
            + ". Two more may follow for the beta spin: ".join(ranges)
            + "."
        )
    counts += [max(0, count + beta - alpha) for count, alpha, beta in zip(counts, limits, limits[len(counts) :])]
    return [(int(I), int(A)) for I, A in zip(counts[::2], counts[1::2])]


def estimate_sizes(
    mol: gto.Mole,
    auxbasis: Named | None = None,
    frozen: int | str = 0,
    ao: str | Sequence[str] | None = None,
    atoms: Iterable[int] | None = None,
    minao: Named | None = None,
    size: Sequence[int] | None = None,
    spin: int | None = None,
) -> dict[str, int]:
    """The sizes o, v, I, A and Q with no SCF, which also checks these options. I and A are estimates.

    They are an RHF's, or with `spin` those of alpha (0) or beta (1).
    """
    electrons, spin = mol.nelec[: 1 if spin is None else 2], spin or 0
    sizes = space_sizes(mol, auxbasis, frozen, spin)
    o, v, n_frozen = sizes["o"], sizes["v"], frozen_count(mol, frozen)
    reference = choose_reference(mol, ao, atoms, minao)
    if size is None:
        I, A = _estimate_fragment(mol, reference, n_frozen)
        surplus = electrons[spin] - mol.nelectron // 2  # the unpaired electrons are taken to be in the fragment
        I, A = I + surplus, A - surplus
    else:
        I, A = checked_size(size, [(count - n_frozen, mol.nao - count) for count in electrons])[spin]
    return {"o": o, "v": v, "I": max(0, min(I, o)), "A": max(0, min(A, v)), "Q": sizes["Q"]}


def space_sizes(mol: gto.Mole, auxbasis: Named | None = None, frozen: int | str = 0, spin: int = 0) -> dict[str, int]:
    """One spin's sizes o, v and Q, for a method that takes no fragment and so needs no reference basis."""
    occupied = int(mol.nelec[spin])
    n_aux = fitting_size(mol, auxbasis, correlation=True)
    return {"o": occupied - frozen_count(mol, frozen), "v": int(mol.nao) - occupied, "Q": n_aux}


def _estimate_fragment(mol: gto.Mole, reference: Reference, frozen: int) -> tuple[int, int]:
    """Count the free atoms' electrons in the chosen functions. A bond that leaves the fragment brings one more."""
    real = real_atoms(mol)
    functions = [function for function in reference.chosen.values() if function.atom in real]
    used, on_ghosts = {function.atom for function in functions}, len(reference.chosen) - len(functions)
    if len(used) == len(real) and len(reference.chosen) == reference.mol.nao:
        # A reference basis that was made for a core potential leaves out the deep core of an all-electron atom.
        atoms = dict.fromkeys(function.atom for function in reference.chosen.values())
        cores = {atom: reference.mol.atom_nelec_core(place) for place, atom in enumerate(atoms)}
        left_out = sum(cores[atom] - mol.atom_nelec_core(atom) for atom in real)
        spanned = (mol.nelectron - max(0, left_out)) // 2
        return min(spanned, mol.nelectron // 2 - frozen), len(reference.chosen) - spanned
    bonded = bonds(Geometry(tuple(mol.atom_pure_symbol(atom) for atom in real), mol.atom_coords("angstrom")[real]))
    inside = [k for k, atom in enumerate(real) if atom in used]
    cut_bonds = int(bonded[inside].sum() - bonded[inside][:, inside].sum())
    electrons = sum(atomic_occupation(mol.atom_pure_symbol(function.atom), function) for function in functions)
    filled = min(len(functions), math.ceil((electrons + cut_bonds) / 2 - 1e-9))
    with_core = {function.atom for function in functions if (function.n, function.l) == (1, "s")}
    core = sum(elements.chemcore_atm[elements.charge(mol.atom_symbol(atom))] for atom in with_core)
    return filled - min(core, frozen), len(functions) - filled + cut_bonds // 4 + on_ghosts


def _basis_for(element: str, asked: BasisNames) -> str:
    if element not in elements.ELEMENTS[1:]:
        raise unknown("element", element, elements.ELEMENTS[1:])
    name = asked.name_or_parent(element)
    if name is None:
        raise InputError(
            f'The basis {str(asked)!r} names none for {element}. Add a name for all others, as in "cc-pvdz,{asked}".'
        )
    shells_of(name, element)
    return name


def _core_potentials(names: dict[str, str]) -> dict[str, list]:
    potentials = {}
    for symbol, name in names.items():
        if potential := core_potential(name, symbol):
            potentials[symbol] = potential
        elif needs_potential(name, symbol):
            raise InputError(
                f"The basis {name!r} was made for a core potential on {symbol}, which PySCF's library lacks. "
                "Choose another, such as def2-svp or ano-rcc, or give a PySCF molecule that has the potential."
            )
    return potentials


def _is_whole(number: object) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)
