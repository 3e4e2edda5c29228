"""What a schedule costs, as SymPy polynomials in the sizes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from sympy import Add, Expr, Mul, Rational, Symbol

from mpccgen.dsl import Space, Tensor

from .schedule import Divide, Free, Loop, Schedule, Step, Update


def extent(spaces: Iterable[Space], loop: Loop | None = None) -> Expr:
    """The elements of a block; given its loop, of all its tiles together."""
    return Mul(*(Symbol(space.lineage[bool(loop and space in loop.tiles)].size) for space in spaces))


def step_flops(step: Step, loop: Loop | None = None) -> Expr:
    """Two for each multiplication of a contraction. In a loop, as if every tile were visited."""
    if isinstance(step, Update) and len(step.term.factors) == 2:
        return 2 * extent((index.space for index in step.term.uses), loop)
    return Add()


def contractions(schedule: Schedule) -> Iterator[tuple[Update, Loop | None, Expr]]:
    """Each contraction, its loop, and its flops in the limit of small tiles."""
    for outer in schedule.steps:
        loop = outer if isinstance(outer, Loop) else None
        for step in loop.body if loop else (outer,):
            if isinstance(step, Update) and len(step.term.factors) == 2:
                yield step, loop, step_flops(step, loop) * (Rational(1, 2) if loop and loop.triangular else 1)


def flops(schedule: Schedule) -> Expr:
    return Add(*(cost for _, _, cost in contractions(schedule)))


def footprints(steps: Sequence[Step], given: Iterable[Tensor] = ()) -> Iterator[tuple[Step, list[Sequence[Space]]]]:
    """Each step, with the blocks that are held while it runs: live arrays but those `given`, and its own temporary."""
    given, live = set(given), dict[Tensor, None]()
    for step in steps:
        if isinstance(step, Free):
            live = {tensor: None for tensor in live if tensor not in step.reads}
            continue
        live |= {tensor: None for tensor in step.writes if tensor not in given}
        blocks = [tensor.spaces for tensor in live]
        if isinstance(step, Divide):
            blocks.append(step.target.spaces)
        elif isinstance(step, Update) and not step.defines:
            plain = len(step.term.factors) == 1 and abs(step.term.coefficient) == 1 and step.target not in step.reads
            blocks += [] if plain else [[index.space for index in step.term.out]]
        yield step, blocks


def held(blocks: Iterable[Sequence[Space]]) -> Expr:
    return Add(*map(extent, blocks))


def peaks(moments: Iterable[list[Sequence[Space]]], sizes: Mapping[str, int]) -> list[Expr]:
    """The few polynomials whose maximum is the peak: those that lead as each size in turn is far from typical."""
    counted = list(moments)
    typical: dict[str, float] = {**sizes, "tile1": 16, "tile2": 16}
    probes = [typical, *({**typical, name: size * by} for name, size in sorted(typical.items()) for by in (0.1, 8))]

    def elements(blocks: list[Sequence[Space]], probe: Mapping[str, float]) -> float:
        total = 0.0
        for block in blocks:
            product = 1.0
            for space in block:
                product *= min(probe.get(outer.size, float("inf")) for outer in space.lineage)
            total += product
        return total

    leaders = (max(counted, key=lambda blocks: elements(blocks, probe), default=[]) for probe in probes)
    return list(dict.fromkeys(map(held, leaders)))
