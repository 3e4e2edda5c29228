"""The whole molecule's F and J, in localised occupied and canonical virtual orbitals."""

from typing import Any, NamedTuple

import numpy as np


class Blocks(NamedTuple):
    F_oo: np.ndarray
    F_ov: np.ndarray
    F_vv: np.ndarray
    J_oo: np.ndarray
    J_ov: np.ndarray
    J_vv: Any  # read only in slices over Q, so it may be packed or on disk
