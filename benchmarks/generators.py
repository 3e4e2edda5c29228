"""Spin-orbital CCSD and its EOM sigma vector: ebcc's generated code beside ours, which is derived from operators.

pip install -e '.[benchmarks]'
python benchmarks/generators.py [derive] [flops] [time] [examples]
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.metadata import version
from math import prod
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np
from ebcc import GEBCC, NullLogger
from ebcc.codegen import GCCSD
from measure import MOLECULES, describe_machine, table
from pyscf import gto, scf

from mpccgen.dsl import Definition, Kernel
from mpccgen.emit import load
from mpccgen.transforms import Vacuum, jvp, project, similarity

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import ccsdt

PARTS = ["derive", "flops", "time", "examples"]
SIZES = {"o": 20, "v": 200}
STAND_INS = {"o": 2, "v": 3}  # at which ebcc's code is run to count its flops


@cache
def ours() -> tuple[ModuleType, ModuleType]:
    """The residuals with the integrals fixed, and their change with the amplitudes fixed too."""
    vacuum = Vacuum(ccsdt.O, ccsdt.V)
    f, v = vacuum.integrals("f", 1), vacuum.integrals("v", 2)
    amplitudes = [vacuum.amplitudes(f"t{n}", n) for n in (1, 2)]
    transformed = similarity(vacuum.hamiltonian(f, v), vacuum.excitation(*amplitudes))
    residuals = []
    for n in (1, 2):
        holes, particles = ccsdt.HOLES[:n], ccsdt.PARTICLES[:n]
        left = vacuum.amplitudes(f"r{n}", n)[holes + particles]
        residuals.append(Definition(left, project(transformed, holes, particles)))
    kernel = Kernel("residuals", [each.left for each in residuals], residuals, SIZES, fixed=[f, v])
    return load(kernel), load(jvp(kernel, amplitudes, staged=True))


def blocks(f: np.ndarray, v: np.ndarray, o: int) -> dict[str, Any]:
    """As ebcc's code takes them: each contiguous, and made when it is first used."""
    cuts = {"o": slice(o), "v": slice(o, None)}

    class Blocks:
        def __init__(self, whole: np.ndarray) -> None:
            self.whole = whole

        def __getattr__(self, name: str) -> np.ndarray:
            setattr(self, name, np.ascontiguousarray(self.whole[tuple(cuts[axis] for axis in name)]))
            return getattr(self, name)

    return {"f": Blocks(f), "v": Blocks(v)}


def counted(function: Callable[[], Any]) -> int:
    """The flops of ebcc's contractions at SIZES, two for each multiplication, as ours are counted."""
    scaled, einsum, flops = {STAND_INS[name]: size for name, size in SIZES.items()}, GCCSD.einsum, []

    def counting(*arguments: Any) -> np.ndarray:
        operands = list(zip(arguments[:-1:2], arguments[1::2]))
        assert len(operands) <= 2
        lengths = {label: scaled[n] for array, labels in operands for label, n in zip(labels, array.shape)}
        flops.append(2 * prod(lengths.values()) * (len(operands) - 1))
        return einsum(*arguments)

    with patch.object(GCCSD, "einsum", counting):
        function()
    return sum(flops)


def derivation_rows() -> Iterator[list[str]]:
    for name, rank in (("CCSD", 2), ("CCSDT", 3)):
        start, vacuum = time.process_time(), Vacuum(ccsdt.O, ccsdt.V)
        H = vacuum.hamiltonian(vacuum.integrals("f", 1), vacuum.integrals("v", 2))
        transformed = similarity(H, vacuum.excitation(*(vacuum.amplitudes(f"t{n}", n) for n in range(1, rank + 1))))
        terms = sum(len(project(transformed, ccsdt.HOLES[:n], ccsdt.PARTICLES[:n]).terms) for n in range(rank + 1))
        yield [name, str(terms), f"{time.process_time() - start:.2f}"]


def flop_rows() -> Iterator[list[str]]:
    o, v = STAND_INS.values()
    singles, doubles = np.ones((o, v)), np.ones((o, o, v, v))
    given = blocks(np.ones((o + v,) * 2), np.ones((o + v,) * 4), o) | {"t1": singles, "t2": doubles}
    prepared = SimpleNamespace(**GCCSD.hbar_matvec_ee_intermediates(**given))
    peers = (
        partial(GCCSD.update_amps, **given),
        partial(GCCSD.hbar_matvec_ee, **given, r1=singles, r2=doubles, ints=prepared),
    )
    for name, module, peer in zip(("CCSD residuals", "EOM sigma vector"), ours(), peers):
        own, theirs = module.flops(SIZES), counted(peer)
        yield [name, f"{own:.3g}", f"{theirs:.3g}", f"{own / theirs:.2f}"]


def fastest(function: Callable[[], Any]) -> tuple[float, Any]:
    """The least seconds of four calls, and the result."""
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def time_rows(molecule: str, basis: str) -> Iterator[list[str]]:
    """Both in float64, from the same blocks of integrals and the same amplitudes, those of one step from MP2."""
    mf = scf.RHF(gto.M(atom=str(MOLECULES / f"{molecule}.xyz"), basis=basis, verbose=0)).run()
    (f, v), o, module = ccsdt.integrals(scf.addons.convert_to_ghf(mf)), mf.mol.nelectron, ours()[0]
    given, gaps = blocks(f, v, o), f.diagonal()[:o, None] - f.diagonal()[o:]
    t2 = given["v"].oovv / (gaps[:, None, :, None] + gaps[None, :, None, :])
    amplitudes = {"t1": GCCSD.update_amps(**given, t1=0 * gaps, t2=t2)["t1new"] / gaps, "t2": t2}
    by_rank, wanted = {2: given["f"], 4: given["v"]}, module.PREPARE_SIGNATURE.arguments
    arguments = {name: getattr(by_rank[len(axes)], "".join(axes)) for name, axes in wanted.items()}

    preparing, prepared = fastest(partial(module.prepare, **arguments))
    seconds, found = fastest(partial(module.residuals, **prepared, **amplitudes))
    theirs, expected = fastest(partial(GCCSD.update_amps, **given, **amplitudes))
    difference = max(np.abs(have - want).max() for have, want in zip(found, expected.values()))
    times = [f"{x:.3f}" for x in (preparing, seconds, theirs)]
    yield [f"{molecule}, {basis}", str(o), str(len(f) - o), *times, f"{theirs / seconds:.1f}", f"{difference:.0e}"]


def example_rows() -> Iterator[list[str]]:
    mf = scf.RHF(gto.M(atom=str(MOLECULES / "water.xyz"), basis="sto-3g", verbose=0)).run(conv_tol=1e-12)
    tight = {"log": NullLogger(), "e_tol": 1e-11, "t_tol": 1e-9}
    general = scf.addons.convert_to_ghf(mf)
    own, peer = ccsdt.solve(ccsdt.derive(3), general), GEBCC(general, ansatz="CCSDT", **tight).kernel()
    yield ["CCSDT, against ebcc", f"{own:.9f}", f"{peer:.9f}", f"{own - peer:.0e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=PARTS, help="default: all")
    parser.add_argument("--molecule", default="water", help="of the timing, from tests/molecules")
    parser.add_argument("--basis", default="cc-pvtz", help="of the timing; the default needs 6 GB")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"choose from {', '.join(PARTS)}; not {', '.join(sorted(unknown))}")
    print(f"ebcc {version('ebcc')}")
    if "derive" in options.parts:
        table("Derivation of the energy and the residuals", ["", "Terms", "CPU seconds"], derivation_rows())
    if "flops" in options.parts:
        table(f"Flops of one call at o = {SIZES['o']}, v = {SIZES['v']}", ["", "Ours", "ebcc", "Ratio"], flop_rows())
    if "time" in options.parts:
        describe_machine()
        header = ["", "o", "v", "Ours: prepare, once", "Ours", "ebcc", "Times as fast", "Largest difference"]
        table("Seconds for the CCSD residuals", header, time_rows(options.molecule, options.basis))
    if "examples" in options.parts:
        table("The examples on water in STO-3G, in Eh", ["", "Ours", "Peer", "Difference"], example_rows())


if __name__ == "__main__":
    main()
