"""Counterpoise-corrected interaction energies of S22 dimers with a frozen core: MPCC and MP2 against CCSD."""

import numpy as np
from common import MOLECULES, PAPER, checked, options, panels, parsed, save, table

import mpccgen

DIMERS = sorted(path.stem.removeprefix("s22_") for path in MOLECULES.glob("s22_*.xyz"))
SMALL = ["water_dimer", "ammonia_dimer", "methane_dimer", "ethene_dimer", "formic_acid_dimer"]
METHODS = {"hf": "HF", "mp2": "MP2", "total": "MPCC", "ccsd": "CCSD"}


def main() -> None:
    parser = options(__doc__, basis="def2-tzvpd")
    parser.add_argument("--minao", default="def2-svp", help="the fragment's reference basis")
    parser.add_argument("--low-level", default="exact", help="the paper's is boundary")
    parser.add_argument("--dimers", nargs="+", choices=DIMERS, default=SMALL, metavar="NAME", help=", ".join(DIMERS))
    with parsed(parser) as args:
        settings = PAPER | {"minao": args.minao, "low_level": args.low_level, "frozen": "core", "compare": "ccsd"}
        energies = [
            checked(mpccgen.interaction(MOLECULES / f"s22_{dimer}.xyz", args.basis, **settings))["kcal_per_mol"]
            for dimer in args.dimers
        ]
        errors = {METHODS[key]: np.array([e[key] - e["ccsd"] for e in energies]) for key in ("mp2", "total")}
        names = [dimer.replace("_", " ") for dimer in args.dimers]

        figure, axes = panels(1)
        for offset, (method, error) in zip((-0.2, 0.2), errors.items()):
            axes.barh(np.arange(len(names)) + offset, error, height=0.4, label=method)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_yticks(range(len(names)), names)
        axes.set(xlabel="Error against CCSD, kcal/mol", title=f"{args.basis}, {args.minao} reference")
        axes.invert_yaxis()
        axes.legend()

        rows = [
            (name, *(f"{energies[k][key]:.3f}" for key in METHODS), *(f"{error[k]:+.3f}" for error in errors.values()))
            for k, name in enumerate(names)
        ]
        rows.append(("Mean absolute error", *[""] * len(METHODS), *(f"{abs(e).mean():.3f}" for e in errors.values())))
        header = ["Dimer, kcal/mol", *METHODS.values(), *(f"{method} - CCSD" for method in errors)]
        save(args.out / "s22", figure, table(header, rows))


if __name__ == "__main__":
    main()
