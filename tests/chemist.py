"""What the tests of the jobs and of the command line share."""

import shlex
from pathlib import Path

from mpccgen.chem.scf.meanfield import solve_scf

MOLECULES = Path(__file__).parent / "molecules"
WATER = str(MOLECULES / "water.xyz")
WATER_DIMER = str(MOLECULES / "s22_water_dimer.xyz")
OLD_DEFAULTS = {"method": "mpcc", "frozen": 0, "stability": "check"}  # the changelog's upgrade step
VALENCE = {"basis": "cc-pvdz", "ao": ["O 2p", "H 1s"], "frozen": 0}
VALENCE_FLAGS = ["--basis", "cc-pvdz", "--ao", "O 2p", "--ao", "H 1s", "--frozen", "0"]
VALENCE_ENERGY = -0.207656679  # of water, from references.json


def write_xyz(path, *frames, title=""):
    """Each frame is written as in 'H 0 0 0; H 0 0 0.74'."""
    Path(path).write_text("".join(f"{f.count(';') + 1}\n{title}\n" + f.replace(";", "\n") + "\n" for f in frames))
    return str(path)


def stretched(path, first, second, *lengths, title=""):
    return write_xyz(path, *(f"{first} 0 0 0; {second} 0 0 {length}" for length in lengths), title=title)


def upgraded(line):
    """The arguments of a command line of version 0.1. Its own options come last, and so win."""
    command, *rest = shlex.split(line)
    step = ["--method", "mpcc", "--frozen", "0", "--stability", "check"]
    return [command, *([] if command == "cost" else step), *rest]


def forbid_scf(monkeypatch):
    def solve_scf(*_, **__):
        raise AssertionError("an SCF was started")

    monkeypatch.setattr("mpccgen.jobs.job.solve_scf", solve_scf)


def run_scf(*arguments, stability="check", guess_density=None, **options):
    (field,) = solve_scf(*arguments, stability=stability, guesses=[guess_density], **options)
    return field


def run_rhf(*arguments, **options):
    return run_scf(*arguments, **options, stability="skip").mf
