"""Prints README.md's tables of gradients.

python benchmarks/gradients.py speed [BASIS]    # the gradient beside the energy, and beside PySCF's (2.15 or later)
python benchmarks/gradients.py bonds [BASIS]    # optimised bond lengths
python benchmarks/gradients.py accuracy [BASIS [MOLECULE...]]    # every method against differences of its energy
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from measure import MOLECULES, best_blas, describe_machine, table
from pyscf import gto, scf

import mpccgen

METHODS = ("mpcc", "ccsd", "mpcc(t)", "ccsd(t)")
STARTS = {  # near their minima, with the bond that is reported between the first two atoms
    "HF": "F 0 0 0; H 0 0 0.915",
    "N2": "N 0 0 0; N 0 0 1.10",
    "CO": "C 0 0 0; O 0 0 1.13",
    "F2": "F 0 0 0; F 0 0 1.405",
    "H2O": "O 0 0 0; H 0 0.755 0.59; H 0 -0.755 0.59",
}


DISTORTED = {  # or with degenerate levels
    "H2O": "O 0.02 -0.03 0.11; H 0.21 0.78 -0.44; H -0.13 -0.74 -0.52",
    "NH2": "N 0.02 -0.03 0.14; H 0.21 0.83 -0.44; H -0.13 -0.78 -0.55",
    "CH4": "C 0 0 0; H 0.63 0.63 0.63; H -0.63 -0.63 0.63; H 0.63 -0.63 -0.63; H -0.63 0.63 -0.63",
    "N2": "N 0 0 0; N 0.3 0.6 0.9",
}
CUTS = {"minao": "sto-3g", "occupation": 5e-3}  # that leave an environment even in a small basis
EVERY_METHOD: dict[str, dict[str, Any]] = {
    "mp2": {},
    "mpcc": {"minao": "sto-3g"},
    "mpcc-cc2": {"minao": "sto-3g"},
    "ccsd": {},
    "dcsd": {},
    "mpcc(2)": CUTS,
    "mpcc(t)": CUTS | {"triples_occupation": 6e-4},
    "ccsd(t)": {},
}


def in_own_process(*arguments: str, **environment: str) -> dict[str, Any]:
    """So that each has its own peak of memory."""
    command = [sys.executable, *arguments]
    output = subprocess.run(command, env=os.environ | environment, capture_output=True, check=True, text=True).stdout
    return json.loads(output[output.index("{") :])  # PySCF may print before it


def ours(command: str, molecule: str, *options: str) -> dict[str, Any]:
    result = in_own_process("-m", "mpccgen", command, str(MOLECULES / f"{molecule}.xyz"), "--json", *options)
    return result | {"after_scf": result["seconds"]["correlation"] + result["seconds"].get("gradient", 0)}


def peer(basis: str) -> None:
    """PySCF's density-fitted CCSD of ethene, with the loosest tolerances that give its energy to 1e-6 Eh."""
    mol = gto.M(atom=str(MOLECULES / "tpa_1.xyz"), basis=basis, verbose=0, max_memory=16000)
    mf = scf.RHF(mol).density_fit(f"{basis}-ri").run(conv_tol=1e-10)
    start = time.perf_counter()
    cc = mf.CCSD().run(conv_tol=1e-7, conv_tol_normt=1e-4)
    solved = time.perf_counter()
    gradient = cc.nuc_grad_method().kernel().tolist()
    print(json.dumps({"gradient": gradient, "energy": solved - start, "after_scf": time.perf_counter() - start}))


def speed(basis: str) -> None:
    def beside_the_energy(method: str) -> list[str]:
        options = ("--basis", basis, "--frozen", "core", "--method", method)
        ours("gradient", "tpa_2", *options, "--dry-run")  # compiles any kernel that is not yet cached
        energy, both = (ours(command, "tpa_2", *options) for command in ("run", "gradient"))
        slower, larger = (both[key] / energy[key] for key in ("after_scf", "peak_memory_bytes"))
        gigabytes = both["peak_memory_bytes"] / 1e9
        return [f"`{method}`", f"{both['after_scf']:.1f}", f"{slower:.2f}", f"{gigabytes:.2f}", f"{larger:.2f}"]

    header = ["Method", "Energy and gradient, s", "Over the energy's", "GB", "Over the energy's"]
    table(f"tpa_2 in {basis}, frozen core", header, map(beside_the_energy, ("mpcc", "mpcc(t)")))

    fitting = ("--auxbasis", f"{basis}-ri", "--scf-auxbasis", f"{basis}-ri")  # PySCF's gradient takes one set for both
    ours("gradient", "tpa_1", "--basis", basis, "--method", "ccsd", "--frozen", "0", "--dry-run")
    own, other = (
        ours("gradient", "tpa_1", "--basis", basis, "--method", "ccsd", "--frozen", "0", *fitting),
        in_own_process(__file__, "peer", basis, **best_blas()),
    )
    own["energy"] = own["seconds"]["correlation"]
    rows = [
        [
            name,
            f"{result['energy']:.1f}",
            f"{result['after_scf']:.1f}",
            f"{other['after_scf'] / result['after_scf']:.1f}",
        ]
        for name, result in (("PySCF", other), ("mpccgen", own))
    ]
    table(f"CCSD on ethene in {basis}", ["Program", "Energy, s", "Energy and gradient, s", "Speed"], rows)
    print(f"\nThe gradients differ by {np.abs(np.subtract(own['gradient'], other['gradient'])).max():.1e} Eh/Bohr.")
    print(f"PySCF's environment: {best_blas() or 'unchanged'}.")


def bonds(basis: str) -> None:
    def rows() -> Iterator[list[str]]:
        for name, atoms in STARTS.items():
            row = [name]
            for method in METHODS:
                result = mpccgen.optimize(
                    gto.M(atom=atoms, basis=basis), method=method, frozen="core", stability="skip"
                )
                assert result["converged"] and result["analytic"], result["warnings"]
                atoms = [(symbol, place) for symbol, *place in result["geometry"]]  # type: ignore[assignment]
                row.append(f"{np.linalg.norm(np.subtract(atoms[0][1], atoms[1][1])):.4f}")
            yield row

    table(
        f"Bond lengths in Angstrom, in {basis} with a frozen core", ["Molecule", *(f"`{m}`" for m in METHODS)], rows()
    )


def accuracy(basis: str, *names: str) -> None:
    def errors(name: str, method: str) -> str:
        mol = gto.M(atom=DISTORTED[name], basis=basis, spin=None, verbose=0)
        options = EVERY_METHOD[method] | {"method": method, "frozen": "core", "stability": "skip"}
        way = np.random.default_rng(0).standard_normal((mol.natm, 3))
        way /= np.linalg.norm(way)
        places = (mol.atom_coords() + step * way for step in (-8e-3, -4e-3, 4e-3, 8e-3))
        scan = mpccgen.scan([mol.set_geom_(place, "bohr", inplace=False) for place in places], **options, tol=1e-9)
        slope = np.dot([1, -8, 8, -1], [point["e_tot"] for point in scan["points"]]) / 48e-3
        results = [mpccgen.gradient(mol, **options, tol=tol) for tol in (1e-9, None)]
        assert all(result["analytic"] for result in results)
        return ", ".join(f"{abs(np.sum(result['gradient'] * way) - slope):.0e}" for result in results)

    names = names or tuple(DISTORTED)
    rows = ([f"`{method}`", *(errors(name, method) for name in names)] for method in EVERY_METHOD)
    table(f"Errors in Eh/Bohr, in {basis}: at --tol 1e-9, and by default", ["Method", *names], rows)


if __name__ == "__main__":
    part, basis, *rest = (
        sys.argv[1:] if sys.argv[2:] else (sys.argv[1], "6-31g" if "accuracy" in sys.argv else "cc-pvtz")
    )
    if part == "speed":
        describe_machine()
    parts: dict[str, Any] = {"speed": speed, "bonds": bonds, "accuracy": accuracy, "peer": peer}
    parts[part](basis, *rest)
