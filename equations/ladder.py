"""The particle ladder apart from its dressing, so that its integrals can be kept from pass to pass.

The part of t2 that is even in i and j is even in c and d too, and meets only (ac|bd) + (ad|bc). The odd part meets
only the difference. Each has half of the occupied pairs, and integrals with eight symmetries.
"""

from mpccgen.dsl import Definition, Diagram, Expression, Intermediate, Kernel, P, Space, Stream, Tensor
from mpccgen.dsl.definitions import Declaration

from .diagrams import PPL
from .dressing import J_held, holding_J
from .regimes import REGIMES
from .tensors import PAIR, J_bare, O, Q, V, a, b, c, d, g, i, j, k, l, t1, t2

# t2[i,j,c,d] times the undressed (ac|bd), and times (kc|bd).
ladder_vv, ladder_ov = Tensor("ladder_vv", (O, O, V, V), PAIR), Tensor("ladder_ov", (O, O, O, V))

# Added to the doubles' diagrams. It is zero, and it cancels the contraction in PPL.
LADDER_APART: Expression = (
    Diagram(
        PPL.name,
        ladder_vv[i, j, a, b]
        - P(t1[k, a] * ladder_ov[i, j, k, b])
        + t1[k, a] * t1[l, b] * g[k, c, l, d] * t2[i, j, c, d],
    ).traced
    - PPL.traced
)


class Parity:
    """The even or the odd half of the ladder. `basis` has the orthonormal matrices over i and j of that parity."""

    def __init__(self, name: str, sign: int, pairs: Space) -> None:
        def tensor(part: str, *spaces: Space, symmetric: tuple[tuple[int, ...], ...] = ()) -> Tensor:
            exchange = (*range(len(spaces) - 2), len(spaces) - 1, len(spaces) - 2)
            signed = ([*symmetric, exchange], []) if sign > 0 else (symmetric, [exchange])
            return Tensor(f"{name}_{part}", spaces, signed[0], antisymmetric=signed[1])

        n = pairs.nth(0)
        vvvv = tensor("vvvv", V, V, V, V, symmetric=((2, 3, 0, 1),))[a, b, c, d]
        ovvv = tensor("ovvv", O, V, V, V)[k, b, c, d]
        self.integrals = [
            Definition(vvvv, J_held[Q, a, c] * J_held[Q, b, d] + sign * J_held[Q, a, d] * J_held[Q, b, c]),
            Definition(ovvv, J_bare[Q, k, c] * J_held[Q, b, d] + sign * J_bare[Q, k, d] * J_held[Q, b, c]),
        ]
        self.streams = [Stream(vvvv, over=[a, b, c, d]), Stream(ovvv, over=[b, c, d])]

        basis, t = tensor("basis", pairs, O, O)[n, i, j], tensor("t2", pairs, V, V)[n, c, d]
        vv, ov = tensor("vv", pairs, V, V)[n, a, b], Tensor(f"{name}_ov", (pairs, O, V))[n, k, b]
        self.products = [
            Intermediate(t, basis * t2[i, j, c, d], stored=True),
            Intermediate(vv, vvvv * t / 2, stored=True),
            Intermediate(ov, ovvv * t / 2, stored=True),
        ]
        self.vv, self.ov = basis * vv, basis * ov


EVEN, ODD = Parity("even", 1, Space("O_even", "E", "PR")), Parity("odd", -1, Space("O_odd", "U", "ST"))
STREAMS = [*EVEN.streams, *ODD.streams]
SIZES = REGIMES["stored"] | {"E": 210, "U": 190}


def ladder_integrals() -> Kernel:
    results = [*EVEN.integrals, *ODD.integrals]
    declarations: list[Declaration] = [*results, *STREAMS, holding_J, Stream(J_bare[Q, a, b], over=[Q])]
    summary = "(pc|bd) + (pd|bc), and the difference, for virtual and for occupied p."
    return Kernel("ladder_integrals", [each.left for each in results], declarations, SIZES, summary=summary)


def ladder() -> Kernel:
    results = [
        Definition(ladder_vv[i, j, a, b], EVEN.vv + ODD.vv),
        Definition(ladder_ov[i, j, k, b], EVEN.ov + ODD.ov),
    ]
    declarations: list[Declaration] = [*results, *EVEN.products, *ODD.products, *STREAMS]
    summary = "t2 times the undressed (ac|bd) and (kc|bd)."
    return Kernel("ladder", [each.left for each in results], declarations, SIZES, summary=summary)
