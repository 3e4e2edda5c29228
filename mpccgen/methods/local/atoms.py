"""The correlation energy, by the atoms that hold its occupied orbitals."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from pyscf import gto

from mpccgen.chem.orbitals.localise import homes

Share = tuple[tuple[int, ...], float]  # some atoms or orbitals, and their energy


def by_atoms(mol: gto.Mole, in_atomic: np.ndarray, by_orbitals: Iterable[Share]) -> tuple[Share, ...]:
    """An orbital belongs wholly to one atom: its tail on a neighbour would carry its own pair's large energy there."""
    owners = homes(mol, in_atomic, ghosts=False).tolist()
    shares = defaultdict[tuple[int, ...], float](float)
    for orbitals, energy in by_orbitals:
        shares[tuple(sorted({owners[i] for i in orbitals}))] += float(energy)
    return tuple(sorted(shares.items()))


def between(shares: Iterable[tuple[Sequence[int], float]], atoms: Collection[int]) -> float:
    """The energy of the pairs and triples that have orbitals both on these atoms and on others."""
    return sum((energy for own, energy in shares if len({atom in atoms for atom in own}) == 2), 0.0)
