"""Open-shell mean fields and reference cases that tests share."""

import json
import random
import shlex
from functools import cache
from pathlib import Path

from chemist import run_scf
from mpccgen.equations import ccsd, mpcc, mpcc_cc2

import mpccgen
from mpccgen.chem.input.molecule import make_molecule
from mpccgen.chem.input.xyz import read_xyz

HERE = Path(__file__).parent
REFERENCES = {case["run"]: case for case in json.loads((HERE / "references_open_shell.json").read_text())}


@cache
def radical(name, multiplicity, basis="cc-pvdz", reference="uhf", charge=0):
    geometry = read_xyz(HERE / "molecules" / f"{name}.xyz", "angstrom")[0]
    mol = make_molecule(geometry, basis, charge=charge, multiplicity=multiplicity)
    return run_scf(mol, tolerance=1e-9, reference=reference, stability="skip").mf


def embedding_of(line, **changes):
    """The MPCC object for a line of references_open_shell.json."""
    file, *words = shlex.split(line.replace("--no-dca", "--dca False"))
    flags = {flag[2:]: value for flag, value in zip(words[::2], words[1::2], strict=True)}
    state = int(flags["multiplicity"]), flags["basis"], flags.get("reference", "uhf"), int(flags.get("charge", 0))
    mf, frozen = radical(file.removesuffix(".xyz"), *state), int(flags.get("frozen", 0))
    atoms = [int(atom) for atom in flags["atoms"].split(",")] if "atoms" in flags else None
    fragment = mpccgen.avas(mf, atoms=atoms, minao=flags["minao"], frozen=frozen) if "minao" in flags else None
    return mpccgen.MPCC(mf, fragment, method=flags["method"], dca="dca" not in flags, frozen=frozen, **changes)


def variant(seed):
    """A method with some diagrams scaled, removed or pruned. Those of odd seeds keep the exchange partners together."""
    rng = random.Random(seed)
    method = rng.choice([ccsd, mpcc, mpcc_cc2])
    alone = [(d.name,) for d in method.diagrams if not d.everywhere]
    together = [("PPL",), ("HHL",), ("D",), ("EPV",), ("C", "E", "F"), ("A", "B"), ("ring", "PHL"), ("singles",)]
    for names in rng.sample(together if seed % 2 else alone, 3):
        if method.fragment == "chosen" and not method[names[0]].everywhere and rng.random() < 0.4:
            method = method.prune(*names)
        else:
            factor = rng.choice(["1/2", "3/4", "5/4"])
            for name in names:
                method = method.scale(name, factor)
    return method.named(f"variant {seed}")
