"""The share of an all-electron `mpcc` run in cc-pVTZ that the test of the SCF's stability takes, in CPU time.

python benchmarks/stability.py tests/molecules/water.xyz tests/molecules/tpa_1.xyz tests/molecules/tpa_2.xyz
"""

import sys
import time
from unittest import mock

import mpccgen
from mpccgen.chem.scf import convergence
from mpccgen.chem.scf.determinant import Determinant
from mpccgen.chem.scf.stability import is_stable


def measure(path: str) -> None:
    spent = []

    def timed(point: Determinant) -> bool:
        start = time.process_time()
        stable = is_stable(point)
        spent.append(time.process_time() - start)
        return stable

    counted = mock.patch.object(Determinant, "curvature", autospec=True, side_effect=Determinant.curvature)
    with mock.patch.object(convergence, "is_stable", timed), counted as curvature:
        start = time.process_time()
        mpccgen.run(path, basis="cc-pvtz", method="mpcc", frozen=0, stability="check")
        total = time.process_time() - start
    test, rest = sum(spent), total - sum(spent)
    print(f"{path}: {curvature.call_count} passes, {test:.3f} s, {test / rest:.1%} of the other {rest:.2f} s")


if __name__ == "__main__":
    for path in sys.argv[1:]:
        measure(path)
