"""What a method must supply for its gradient."""

from dataclasses import dataclass

import numpy as np

from mpccgen.chem.orbitals.fragment import Fragment
from mpccgen.storage.packed import PackedStack


@dataclass(frozen=True, eq=False)
class Densities:
    """The derivatives of a correlation Lagrangian L with respect to one spin's `integrals.Blocks`.

    A closed shell has one of these, for both spins together. A UHF has two, alpha's and beta's. Over them all,

        dL = F_oo[i,j] dF[i,j] + F_ov[i,a] dF[i,a] + F_vv[a,b] dF[a,b]
           + J_oo[Q,i,j] dJ[Q,i,j] + J_ov[Q,i,a] dJ[Q,i,a] + J_vv[Q,a,b] dJ[Q,a,b]

    where every index runs over its whole range, and dF and dJ are symmetric. So an ov block holds the vo block's share
    too, and a packed J_vv holds plain elements: those off the diagonal are not doubled. The oo and vv blocks must be
    symmetric. L leaves out the Hartree-Fock energy. Q counts the rows of the `Fitting` that made the integrals.

    The orbitals are `fragment.occupied` and `fragment.virtual`. L must be stationary under every rotation among the
    former, and among the latter, except those across AVAS's cuts. So the multipliers of any later choice, such as a cut
    in natural orbitals or (T)'s canonical orbitals, are already part of it.
    """

    fragment: Fragment
    F_oo: np.ndarray
    F_ov: np.ndarray
    F_vv: np.ndarray
    J_oo: np.ndarray
    J_ov: np.ndarray
    J_vv: PackedStack | np.ndarray | None  # read as J_vv[start:stop], by any thread; None if it is zero
