"""What is said before a run."""

from pathlib import Path

import pytest

from mpccgen import InputError
from mpccgen.chem.input.molecule import make_molecule
from mpccgen.chem.input.xyz import read_xyz
from mpccgen.methods.embedding import choose_method, estimate
from mpccgen.runtime import memory
from mpccgen.settings import Settings
from mpccgen.solve.kernels import modules

MOLECULES = Path(__file__).parents[1] / "molecules"


def estimated(name, basis, method, limit, forces=False, **options):
    settings = Settings(method=method, frozen="core", dry_run=True)
    mol = make_molecule(read_xyz(MOLECULES / f"{name}.xyz", "angstrom")[0], basis, **options)
    return estimate(mol, choose_method(settings), settings, limit, forces=forces)


@pytest.mark.parametrize(("method", "forces"), [("mpcc(t)", False), ("mpcc(t)", True), ("ccsd(t)", False)])
def test_the_least_limit_is_the_one_from_which_a_job_is_accepted(method, forces, monkeypatch):
    monkeypatch.setattr(memory, "resident", lambda: 200_000_000)
    job = "s22_benzene_indole_stacked", "def2-tzvp", method
    least = estimated(*job, 1e12, forces).least
    enough, short = (estimated(*job, share * least, forces) for share in (1, 0.98))
    assert enough.least == short.least == least and enough.peak <= least and short.flops > 0
    enough.check(least)
    with pytest.raises(InputError, match="needs about"):
        short.check(0.98 * least)


def test_an_open_shells_gradient_is_estimated_with_nothing_compiled(monkeypatch):
    modules.module_of.cache_clear()
    monkeypatch.setattr(modules, "_compiled", lambda key: pytest.fail(f"{key.name} was compiled"))
    energy, gradient = (estimated("oh", "cc-pvtz", "mpcc(t)", 1e10, forces, multiplicity=2) for forces in (False, True))
    assert gradient.is_analytic and 2 < gradient.flops / energy.flops < 6
