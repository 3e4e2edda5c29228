"""The timing study of Shee, Faulstich, Whaley, Lin and Head-Gordon, on the polyacetylenes in cc-pVTZ.

    python benchmarks/paper.py [low-level] [screening] [forms] [--longest N]

A kernel's time does not depend on the values in its arrays. So the integrals here are random, at each chain's true
sizes, with orbital energies in the chains' range; this spares the SCFs.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from measure import describe_machine, exponent, table
from mpccgen.equations import F_bare, a, i, mpcc, t1

from mpccgen.dsl import Method
from mpccgen.runtime import eig
from mpccgen.settings import Settings
from mpccgen.solve.choice import choose
from mpccgen.solve.equations import BoundKernels, Equations
from mpccgen.solve.kernels.keys import Role
from mpccgen.solve.kernels.modules import module_of
from mpccgen.solve.plan import Plan
from mpccgen.solve.planning import plan_for
from mpccgen.storage.packed import PackedStack

NO_ENERGY = F_bare[i, a] * t1[i, a]  # an update needs none, and this costs nothing
OPTIONAL = [diagram.name for diagram in mpcc.diagrams if not diagram.everywhere]
FIRST_ORDER = mpcc.remove(*OPTIONAL).with_energy(NO_ENERGY).named("first-order")
FULL = mpcc.restore("C", "D", "E", "F").named("no-dca")
GROUPS = [["PPL"], ["HHL"], ["PHL"], ["ring", "A", "B"], ["EPV"], ["C"], ["D"], ["E", "F"]]
TWO_CARBONS = {"I": 8, "A": 3}  # what AVAS finds for --atoms 0,1 --minao sto-3g


def chain_sizes(n: int) -> dict[str, int]:
    """Of C(2n)H(2n+2), with every STO-3G function in the fragment."""
    return {"o": 7 * n + 1, "v": 81 * n + 27, "I": 7 * n + 1, "A": 5 * n + 1, "Q": 222 * n + 60}


@cache
def random_integrals(n: int) -> dict[str, object]:
    random_integrals.cache_clear()  # one chain at a time
    o, v, Q = (chain_sizes(n)[name] for name in "ovQ")
    rng = np.random.default_rng(0)

    def small(*shape: int) -> np.ndarray:
        return (rng.random(shape, np.float32) - 0.5) / 100

    J_vv = PackedStack(Q, v, np.float32)
    for q in range(Q):
        J_vv.write(q, 0, small(1, v * (v + 1) // 2))
    fock = {
        "F_oo": -np.diag(np.geomspace(0.3, 11.3, o)),
        "F_ov": np.zeros((o, v)),
        "F_vv": np.diag(np.geomspace(0.08, 16, v)),
    }
    return fock | {"J_oo": small(Q, o, o), "J_ov": small(Q, o, v), "J_vv": J_vv}


def planned(choice: Method, n: int, fragment: dict[str, int] | None = None, **options: str) -> Plan:
    sizes = chain_sizes(n) | (fragment or {})
    return replace(plan_for(choice, sizes, Settings(**options)), dtype=np.dtype(np.float32))


def seconds(plan: Plan, n: int, role: Role = Role.RESIDUAL, *, steps: bool = False) -> float:
    """Of one call of a kernel, and with `steps` of the update that follows it; the best of three if that is quick."""
    sizes = {f"n_{name}": plan.kernel_sizes[name] for name in "ovIA"}
    equations = Equations(BoundKernels(plan, random_integrals(n) | sizes | {"eig": eig, "executor": plan.executor}))
    amplitudes = {
        "t1": np.random.default_rng(0).random((plan.sizes["o"], plan.sizes["v"])) / 1000,
        "doubles": np.zeros([plan.sizes[name] for name in plan.unknowns["doubles"].axes], np.float32),
    }
    module_of(plan.key(role)), equations.arguments(amplitudes)  # compiled and fitted beforehand
    times: list[float] = []
    while len(times) < 3 and sum(times) < 1.5:
        start = time.perf_counter()
        r2 = equations.results(role, amplitudes)["r2"]
        if steps and plan.stores_doubles:  # the exact low level's step is the residual itself
            equations.fock.step(r2)
        times.append(time.perf_counter() - start)
    return min(times)


def series(
    title: str,
    header: list[str],
    lengths: range,
    measure: Callable[[int], list[float]],
    compare: Callable[..., list[str]],
) -> None:
    """A table of seconds for each chain, and the exponents in the number of orbitals, fitted from butadiene on."""
    measured: dict[int, list[float]] = {}

    def rows() -> Iterator[list[str]]:
        for n in lengths:
            measured[n] = measure(n)
            yield [f"C{2 * n}H{2 * n + 2}", *(f"{x:.2f}" for x in measured[n]), *compare(n, *measured[n])]
        if len(fitted := [n for n in lengths if n > 1]) > 1:
            columns = zip(*(measured[n] for n in fitted))
            exponents = [f"{exponent([88 * n + 28 for n in fitted], column):.1f}" for column in columns]
            yield ["exponent", *exponents, *[""] * (len(header) - len(exponents))]

    table(title, ["Chain", *header], rows())


def low_level(longest: int) -> None:
    choice = choose(FIRST_ORDER)

    def measure(n: int) -> list[float]:
        plans = [
            planned(choice, n, low_level="dense"),
            *(planned(choice, n, form=form) for form in ("laplace", "spectral")),
        ]
        return [seconds(plan, n, steps=True) for plan in plans]

    header = ["dense, s", "Laplace, s", "spectral, s", "dense / Laplace", "dense / spectral"]
    series(
        "A low-level update",
        header,
        range(1, min(longest, 6) + 1),
        measure,
        lambda _, d, *others: [f"{d / x:.1f}" for x in others],
    )


def screening(longest: int) -> None:
    choices = [choose(FULL), choose("mpcc")]

    def measure(n: int) -> list[float]:
        return [seconds(planned(choice, n), n, Role.SCREEN) for choice in choices]

    header = ["without DCA, s", "with DCA, s", "ratio"]
    series(
        "The low level and W^F",
        header,
        range(1, min(longest, 5) + 1),
        measure,
        lambda _, full, dca: [f"{full / dca:.2f}"],
    )

    n = min(longest, 3)
    plan = planned(choose(FIRST_ORDER), n)
    base = seconds(plan, n)

    def row(names: list[str]) -> list[str]:
        alone = replace(plan, method=choose(FULL.remove(*set(OPTIONAL) - set(names)).with_energy(NO_ENERGY)))
        return [
            ", ".join(names),
            f"{seconds(alone, n) - base:.2f}",
            f"{(alone.cost(Role.RESIDUAL) - plan.cost(Role.RESIDUAL)) / 1e9:.0f}",
        ]

    table(
        f"What each diagram alone adds to the low level's {base:.2f} s, C{2 * n}H{2 * n + 2}",
        ["Diagrams", "s", "GFlop"],
        map(row, GROUPS),
    )


def forms(longest: int) -> None:
    choice = choose("mpcc")

    def measure(n: int) -> list[float]:
        return [seconds(planned(choice, n, TWO_CARBONS, form=form), n) for form in ("spectral", "laplace")]

    def compare(n: int, spectral: float, laplace: float) -> list[str]:
        form = planned(choice, n, TWO_CARBONS).form
        return [form, f"{(spectral if form == 'spectral' else laplace) / min(spectral, laplace):.2f}"]

    header = ["spectral, s", "Laplace, s", "auto takes", "auto over the faster"]
    series("An iteration with a two-carbon fragment", header, range(2, min(longest, 6) + 1), measure, compare)


def main() -> None:
    parts = {"low-level": low_level, "screening": screening, "forms": forms}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default all")
    parser.add_argument("--longest", type=int, default=6, help="the longest chain, in C2H2 units")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    describe_machine()
    for name in arguments.parts or parts:
        parts[name](arguments.longest)


if __name__ == "__main__":
    main()
