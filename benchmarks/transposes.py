"""Contractions that need a transposition: a copy and NumPy's matrix product, against pytblis, which needs no copy.

pip install pytblis && OMP_NUM_THREADS=1 python benchmarks/transposes.py
"""

from timeit import repeat

import numpy as np
import pytblis
from measure import table

from mpccgen.runtime import contract, packed, view

SIZES = {"p": 22, "q": 22, "i": 22, "j": 22, "A": 16, "B": 16, "Q": 726, "a": 270}  # hexatriene's, with p and q a tile
CASES = {  # the contraction, and the layouts in which it is a matrix product
    "a tile of the particle ladder": ("pAqB,piqj->ABij", "ABpq", "pqij"),
    "a tile of M": ("Qqj,pjqi->Qpi", "Qqj", "qjpi"),
    "the singles": ("QAa,Qia->Ai", "AQa", "iQa"),
}


def row(name: str) -> list[str]:
    spec, *layouts = CASES[name]
    *given, out = spec.replace("->", ",").split(",")
    arrays = [np.ones([SIZES[x] for x in indices], np.float32) for indices in given]

    def ours() -> None:
        copies = (packed(view(f"{old}->{new}", x), np.float32) for old, new, x in zip(given, layouts, arrays))
        contract(f"{','.join(layouts)}->{out}", *copies)

    first, second = (min(repeat(f, number=5, repeat=7)) / 5 for f in (ours, lambda: pytblis.contract(spec, *arrays)))
    return [name, f"{1e3 * first:.2f}", f"{1e3 * second:.2f}", f"{second / first:.2f}"]


if __name__ == "__main__":
    table("Transposed contractions", ["Step", "Copy and product, ms", "pytblis, ms", "Ratio"], map(row, CASES))
