"""The amplitudes of the canonical orbitals nearest the gap. Localising would spread a large one over many."""

from collections import defaultdict

import numpy as np

from mpccgen.spin import Spin

from ..diagnostics import FRONTIER
from .doubles import Doubles
from .fragment import Side, rows_of
from .kernels import turned
from .mp2 import MP2


def largest_at_frontier(mp2: MP2, doubles: Doubles) -> float:
    molecule, canonical = mp2.molecule, mp2.canonical
    holes = {spin: own.U_o[:, -FRONTIER:] for spin, own in canonical.items()}
    particles = {spin: own.U_v[:, :FRONTIER].astype(molecule.dtype) for spin, own in canonical.items()}

    def at_frontier(spin: Spin, side: Side) -> Side:
        return side._replace(energies=canonical[spin].eps_v[:FRONTIER], C=particles[spin])

    rows = defaultdict(list)  # [J, a, b] for each orbital, by the spins
    for key, row in sorted(rows_of(doubles.fragments).items()):
        left, right = map(at_frontier, row.spins, (row.left, row.right))
        t = mp2.pairs.within(row._replace(left=left, right=right)) + row.moved(doubles.rows[key], left, right)
        t = row.physical(t, len(molecule.spins))
        rows[row.spins].append(turned(t, holes[row.spins[1]][molecule.index_of[row.right.partners]]))
    singles = [holes[spin].T @ t1 @ particles[spin] for spin, t1 in doubles.t1.items()]
    t2 = [turned(np.reshape(own, (len(own), 1, own[0].size)), holes[spins[0]]) for spins, own in rows.items()]
    return max(float(abs(own).max(initial=0)) for own in (*singles, *t2))
