"""Mean fields and reference cases that the tests of the method share."""

import json
import shlex
from functools import cache
from pathlib import Path

from chemist import OLD_DEFAULTS, run_rhf

import mpccgen
from mpccgen.chem.input.molecule import make_molecule
from mpccgen.chem.input.xyz import read_xyz
from mpccgen.methods.embedding import Embedding, choose_method
from mpccgen.methods.reference import Reference
from mpccgen.settings import Settings

HERE = Path(__file__).parent
REFERENCES = {case["run"]: case for case in json.loads((HERE / "references.json").read_text())}


@cache
def mean_field(name, basis="cc-pvdz"):
    return run_rhf(make_molecule(read_xyz(HERE / "molecules" / f"{name}.xyz", "angstrom")[0], basis), tolerance=1e-9)


def water(**options):
    """With an environment in both spaces."""
    mf = mean_field("water")
    return mpccgen.MPCC(mf, mpccgen.avas(mf, ao=["O 2p", "H 1s"]), **options)


def run_case(line, **changes):
    """A line of references.json, through the Python workflow."""
    file, *words = shlex.split(line.replace("--no-dca", "--dca False"))
    options = {}
    for flag, value in zip(words[::2], words[1::2], strict=True):
        name = flag[2:].replace("-", "_")
        options[name] = [*options.get(name, []), value] if name in ("ao", "drop") else value
    return mpccgen.run(HERE / "molecules" / file, **OLD_DEFAULTS | options | changes)


def embedding(mf, fragment=None, counts=None, **options):
    """With nothing frozen, and by default on the uncorrected method."""
    settings = Settings(**{"frozen": 0} | options)
    return Embedding(Reference(mf, settings), choose_method(settings), settings, fragment=fragment, counts=counts)
