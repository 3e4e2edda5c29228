"""The Peierls dimerization energy of trans-polyacetylene against bond alternation, extrapolated in 1/n."""

import argparse

import numpy as np
from common import EV_PER_HARTREE, options, panels, parsed, save, scan, table
from polyacetylene import chain, relaxed_chains
from scipy.interpolate import CubicSpline


def dimerization(units: int, alternations: list[float], args: argparse.Namespace) -> dict[str, np.ndarray]:
    """By method, the energy gained over equal bonds, in eV for each unit."""
    if args.relax == "none":
        frames = [chain(units, alternation) for alternation in alternations]
    else:
        frames = list(relaxed_chains(units, alternations, args.relax))
    variants = {f"MPCC {minao}": {"minao": minao} for minao in args.minao}
    variants[f"MPCC {args.minao[0]}, no DCA"] = {"minao": args.minao[0], "dca": False}
    points = scan(frames, args.basis, frozen=args.frozen, method="ccsd")
    energies = {"HF": [p["e_hf"] for p in points], "MP2": [p["e_hf"] + p["e_mp2"] for p in points]}
    for name, settings in variants.items():
        energies[name] = [p["e_tot"] for p in scan(frames, args.basis, frozen=args.frozen, **settings)]
    energies["CCSD"] = [p["e_tot"] for p in points]
    return {name: (e[0] - np.array(e)) / units * EV_PER_HARTREE for name, e in energies.items()}


def main() -> None:
    parser = options(__doc__, basis="cc-pvtz")
    parser.add_argument("--minao", nargs="+", default=["sto-3g", "cc-pvdz"], help="the fragments' reference bases")
    parser.add_argument("--relax", default="cc-pvdz", help="the basis of the B3LYP geometries; none for rigid chains")
    parser.add_argument("--frozen", default="0", help="orbitals left uncorrelated: 0 or core")
    parser.add_argument("--units", type=int, nargs="+", default=[2, 3, 4], help="the chains' C=C units, n")
    parser.add_argument(
        "--alternations", type=float, nargs="+", default=[0.04, 0.08, 0.12, 0.16], help="C-C less C=C, in Angstrom"
    )
    with parsed(parser) as args:
        units, alternations = sorted(set(args.units)), sorted({0.0, *args.alternations})
        if len(units) < 2 or units[0] < 1 or alternations[0] < 0 or len(alternations) < 2:
            parser.error("give two or more --units of at least 1, and positive --alternations")
        chains = [dimerization(n, alternations, args) for n in units]
        limits = {name: np.polyfit(1 / np.array(units), [c[name] for c in chains], 1)[1] for name in chains[0]}

        figure, axes = panels(1)
        grid, rows = np.linspace(0, alternations[-1], 1001), []
        for name, limit in limits.items():
            curve = 1e3 * CubicSpline(alternations, limit)(grid)
            (line,) = axes.plot(grid, curve, ":" if "no DCA" in name else "-", label=name)
            axes.plot(alternations, 1e3 * limit, ".", color=line.get_color())
            rows.append(
                (name, *(f"{1e3 * e:.1f}" for e in limit[1:]), f"{grid[curve.argmax()]:.3f}", f"{curve.max():.1f}")
            )
        axes.set(xlabel="Bond alternation, Angstrom", ylabel="Dimerization energy, meV a unit", title=args.basis)
        axes.legend(fontsize="small")
        header = ["Method", *(f"At {a:g}, meV" for a in alternations[1:]), "Peak at, Angstrom", "Peak, meV"]
        save(args.out / "peierls", figure, table(header, rows))


if __name__ == "__main__":
    main()
