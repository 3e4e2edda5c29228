"""A problem travels to a process that knows no chemistry."""

import pickle
import subprocess
import sys

import pytest
from embedded import embedding, mean_field

CODE = """
import pickle, sys
from mpccgen.solve.choice import choose
from mpccgen.solve.solution import solve
print(solve(pickle.load(sys.stdin.buffer), choose("mpcc(t)")).e_corr)
assert not any(name.startswith(("pyscf", "mpccgen.chem")) for name in sys.modules)
"""


def test_a_pickled_problem_is_solved_without_pyscf():
    here = embedding(mean_field("water"), method="mpcc(t)", minao="sto-3g")
    problem = pickle.dumps(here.problem)
    there = subprocess.run([sys.executable, "-c", CODE], input=problem, stdout=subprocess.PIPE, check=True)
    assert float(there.stdout) == pytest.approx(here.solve().e_corr, abs=1e-10)
