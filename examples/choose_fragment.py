"""What a fragment buys: errors against CCSD and costs, for a stretched bond and for a hydrogen bond."""

import shlex
from typing import Any

import numpy as np
from common import (
    KCAL_PER_HARTREE,
    MOLECULES,
    PAPER,
    Document,
    Frame,
    checked,
    options,
    panels,
    parsed,
    save,
    scan,
    table,
)

import mpccgen

REFERENCES: list[dict[str, Any]] = [{"minao": name} for name in ("minao", "6-31g", "def2-svp")]
# Formic acid's atoms are C, O(H), =O, H(C) and H(O).
LOCAL: list[dict[str, Any]] = [
    {"ao": ["C 2p", "O 2p"]},
    {"atoms": "0,2"},
    {"atoms": "0-2"},
    {"atoms": "1,4"},
    {"size": "9,18"},
    {"minao": "minao", "natural": 10},
    {"minao": "minao", "natural": 15},
    {"natural": 15},
]
MP2, CCSD = {"method": "mp2"}, {"method": "ccsd"}


def formic_acid(stretch: float) -> Frame:
    """As in its S22 dimer, with C=O longer by `stretch` Angstrom."""
    atoms = np.loadtxt(MOLECULES / "s22_formic_acid_dimer.xyz", dtype=str, skiprows=2, max_rows=5)
    coordinates = atoms[:, 1:].astype(float)
    bond = coordinates[2] - coordinates[0]
    coordinates[2] += stretch * bond / np.linalg.norm(bond)
    return list(atoms[:, 0]), coordinates


def stretch(basis: str, choice: dict[str, Any]) -> tuple[float, list[Document]]:
    start, end = scan([formic_acid(0), formic_acid(0.2)], basis, frozen="core", **choice)
    return (end["e_tot"] - start["e_tot"]) * KCAL_PER_HARTREE, [end, start]


def binding(basis: str, choice: dict[str, Any]) -> tuple[float, list[Document]]:
    settings = PAPER | {"frozen": "core"} | choice
    result = checked(mpccgen.interaction(MOLECULES / "s22_water_dimer.xyz", basis, **settings))
    return result["kcal_per_mol"]["total"], result["parts"]


def spelled(choice: dict[str, Any]) -> str:
    """As on the command line."""
    values = {name: value if isinstance(value, list) else [value] for name, value in choice.items()}
    return " ".join(f"--{name} {shlex.quote(str(value))}" for name in values for value in values[name])


def compare(axes: Any, title: str, choices: list[dict[str, Any]], results: list[tuple[float, list[Document]]]) -> str:
    """Plot and tabulate the results against the last one. Sizes and amplitudes are those of each one's first run."""
    (reference, _), rows = results[-1], []
    for number, (choice, (energy, runs)) in enumerate(zip(choices, results), 1):
        error, gflop, run = energy - reference, sum(run["plan"]["flops"] for run in runs) / 1e9, runs[0]
        size, amplitude = (
            f"{run['n_frag_occ']}, {run['n_frag_vir']}",
            run["diagnostics"]["largest_environment_amplitude"],
        )
        rows.append(
            (number, f"`{spelled(choice)}`", size, f"{energy:.3f}", f"{error:+.3f}", f"{gflop:.1f}", f"{amplitude:.3f}")
        )
        axes.semilogx(gflop, error, "o", color="C0")
        axes.annotate(str(number), (gflop, error), xytext=(0, 5), textcoords="offset points", ha="center", fontsize=8)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(xlabel="GFlop", ylabel="Error against CCSD, kcal/mol", title=title)
    axes.margins(0.1)
    return table(["Point", "Options", "Fragment", "kcal/mol", "Error", "GFlop", "Environment amplitude"], rows)


def main() -> None:
    parser = options(__doc__, basis="cc-pvtz")
    parser.add_argument("--dimer-basis", default="aug-cc-pvdz", help="the water dimer's basis")
    with parsed(parser) as args:
        figure, (left, right) = panels(2)
        choices = [MP2, *REFERENCES, *LOCAL, CCSD]
        first = compare(left, "Formic acid, C=O stretched", choices, [stretch(args.basis, c) for c in choices])
        choices = [MP2, *REFERENCES, CCSD]
        second = compare(right, "Water dimer", choices, [binding(args.dimer_basis, c) for c in choices])
        save(args.out / "choose_fragment", figure, first, second)


if __name__ == "__main__":
    main()
