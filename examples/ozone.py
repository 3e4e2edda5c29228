"""The symmetric stretch of ozone: MPCC against CCSD, and the effects of DCA and of the boundary low level."""

from typing import Any

import numpy as np
from common import Frame, options, panels, parsed, save, scan, table

ANGLE = np.radians(116.8)
VARIANTS: dict[str, dict[str, Any]] = {"No DCA": {"dca": False}, "Boundary": {"low_level": "boundary"}}


def ozone(bond: float) -> Frame:
    y, z = bond * np.sin(ANGLE / 2), bond * np.cos(ANGLE / 2)
    return "OOO", np.array([[0, 0, 0], [0, y, z], [0, -y, z]])


def main() -> None:
    parser = options(__doc__, basis="aug-cc-pvtz")
    parser.add_argument("--minao", default="cc-pvdz", help="the fragment's reference basis")
    parser.add_argument(
        "--bonds", type=float, nargs="+", default=[1.1, 1.2, 1.272, 1.4, 1.5, 1.6, 1.7, 1.8], help="O-O, in Angstrom"
    )
    with parsed(parser) as args:
        bonds = sorted(args.bonds)
        frames = [ozone(bond) for bond in bonds]
        points = scan(frames, args.basis, minao=args.minao, compare="ccsd")
        mp2, mpcc, ccsd = np.array([(p["e_hf"] + p["e_mp2"], p["e_tot"], p["ccsd"]["e_tot"]) for p in points]).T
        errors = {"MP2 - CCSD": mp2 - ccsd, "MPCC - CCSD": mpcc - ccsd}
        shifts = {
            f"{name} - MPCC": [p["e_tot"] for p in scan(frames, args.basis, minao=args.minao, **settings)] - mpcc
            for name, settings in VARIANTS.items()
        }

        figure, (curves, error, shift) = panels(3)
        for name, energies, style in (("CCSD", ccsd, "k-"), ("MPCC", mpcc, "o"), ("MP2", mp2, "s--")):
            curves.plot(bonds, 1e3 * (energies - energies.min()), style, label=name)
        error.plot(bonds, 1e3 * errors["MPCC - CCSD"], "o-", label="MPCC - CCSD")
        for name, energies in shifts.items():
            shift.plot(bonds, 1e3 * energies, "o-", label=name)
        for axes, title in ((curves, "Above each method's lowest point"), (error, "Error"), (shift, "Approximations")):
            axes.set(xlabel="O-O, Angstrom", ylabel="mEh", title=title)
            axes.legend()

        columns = errors | shifts
        rows = [
            (f"{bond:.3f}", f"{ccsd[k]:.6f}", *(f"{1e3 * column[k]:.3f}" for column in columns.values()))
            for k, bond in enumerate(bonds)
        ]
        save(args.out / "ozone", figure, table(["O-O, Angstrom", "CCSD, Eh", *(f"{c}, mEh" for c in columns)], rows))


if __name__ == "__main__":
    main()
