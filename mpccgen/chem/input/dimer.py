"""A dimer's monomers: their atoms, charges and spins. Each fills in what the others leave unsaid."""

from collections.abc import Sequence

import numpy as np

from mpccgen.chem.input.geometry import Geometry, bonded_groups, electrons, firm_bonds, partners
from mpccgen.errors import InputError
from mpccgen.remarks import Doubt, Notice, Remark, Remedy

Pair = tuple[int, int]
NAMES = ("monomer A", "monomer B")


def monomer_atoms(geometry: Geometry, split: int | None) -> tuple[list[list[int]], list[Remark]]:
    """By the bonds, unless the first `split` atoms are said to be one."""
    real, bare = geometry.real_atoms, geometry.without_ghosts()
    if len(real) < 2:
        raise InputError(f"{geometry.source} has one atom. Give a file with both monomers.")
    if split is None:
        groups = [[real[place] for place in group] for group in partners(bare)]
    elif real[0] < split <= real[-1]:
        groups = [[atom for atom in real if atom < split], [atom for atom in real if atom >= split]]
    else:
        raise InputError(
            f"--split is {split}, but each monomer needs an atom. Give a number from {real[0] + 1} to {real[-1]}."
        )
    if len(groups) != 2:
        found = "one molecule" if len(groups) == 1 else f"{len(groups)} molecules"
        raise InputError(
            f"By its bonds {geometry.source} holds {found}, not two. "
            "Give --split N, the number of atoms of the first monomer, which must come first in the file."
        )
    in_first = np.isin(real, groups[0])
    if firm_bonds(bare)[in_first][:, ~in_first].any():
        return groups, [Doubt("Atoms of the two monomers are as close as bonded ones.", (Remedy("Check --split."),))]
    if split is None and len(bonded_groups(bare)) == 1:
        atoms = " ".join(f"{geometry.symbols[atom]}{atom}" for atom in groups[0])
        return groups, [Notice(f"The complex is cut at its weakest contact, so monomer A is {atoms}.")]
    return groups, []


def monomer_charges(stated: int | None, given: Pair | None) -> Pair:
    """`stated` is the dimer's."""
    if given is None and stated:
        raise InputError(f"The dimer has charge {stated}. Say which monomer carries it, as in --charges {stated},0.")
    if given and stated not in (None, sum(given)):
        raise InputError(f"--charges add up to {sum(given)}, but the dimer's charge is {stated}. Make them agree.")
    return given or (0, 0)


def monomer_multiplicities(
    symbols: Sequence[Sequence[str]], charges: Pair, stated: int | None, given: Pair | None
) -> Pair:
    """By default singlets, or doublets where the electrons are odd, if those add up to the `stated` spin."""
    counts = list(map(electrons, symbols, charges))
    for name, charge, count in zip(NAMES, charges, counts):
        if count <= 0:
            raise InputError(f"With charge {charge}, {name} has no electrons. Check --split and --charges.")
    if given and min(given) < 1:
        raise InputError("Each of --multiplicities is 2S+1, so 1 or more, as in --multiplicities 2,1.")
    first, second = given or (1 + count % 2 for count in counts)
    if given or first + second - 1 == (stated or 1):
        return first, second
    if stated not in (None, 1):
        raise InputError(
            f"The dimer has the multiplicity {stated}. Say which monomer carries the spin, "
            f"as in --multiplicities {stated - second + 1},{second}."
        )
    odd = 0 if first == 2 else 1
    raise InputError(
        f"With charge {charges[odd]}, {NAMES[odd]} ({' '.join(symbols[odd][:20])}) has {counts[odd]} electrons, so it "
        f"is a radical. Check --split and --charges. If that is meant, give --multiplicities {first},{second}."
    )


def coupled(first: int, second: int, stated: int | None) -> tuple[int, list[Remark]]:
    """The dimer's multiplicity, from its monomers'."""
    couplings = range(abs(first - second) + 1, first + second, 2)
    if stated not in (None, *couplings):
        raise InputError(
            f"Monomers with the multiplicities {first} and {second} couple to {' or '.join(map(str, couplings))}, "
            f"but the dimer's is {stated}. Correct --multiplicities or --multiplicity."
        )
    if stated or len(couplings) == 1:
        return stated or couplings[0], []
    fact = f"The dimer is run with multiplicity {couplings[-1]}: the monomers' spins are parallel."
    return couplings[-1], [Notice(fact, (Remedy("For another, give --multiplicity."),))]
