"""Puts sinks that read the same virtual tensor into one loop, and orders the loops among the other steps."""

from collections.abc import Callable, Hashable, Sequence

from mpccgen.dsl import Tensor

from ..schedule import Step
from .body import Sink

Unit = Step | Sink


def fused(units: Sequence[Unit], outputs: Sequence[Tensor], stage: Callable[[Sink], Hashable]) -> list[list[Unit]]:
    """Groups in running order, each one step or one loop's sinks. Sinks of different stages stay apart.

    The units must come after those that write what they read.
    """
    groups = _Groups(units)
    sinks = {number: unit for number, unit in enumerate(units) if isinstance(unit, Sink)}
    for number, sink in sinks.items():
        for earlier, other in sinks.items():
            same_loop = (other.tiles, other.tiling.group, stage(other)) == (sink.tiles, sink.tiling.group, stage(sink))
            if earlier < number and same_loop and other.sources & sink.sources and groups.join(number, earlier):
                break
    return groups.depth_first(outputs)


class _Groups:
    """A group goes by the number of its first unit."""

    def __init__(self, units: Sequence[Unit]) -> None:
        self.units = units
        self.group_of = list(range(len(units)))
        self.members = {number: [number] for number in self.group_of}
        self.writers = [
            [earlier for tensor in unit.reads for earlier in range(number) if tensor in units[earlier].writes]
            for number, unit in enumerate(units)
        ]

    def needs(self, group: int) -> list[int]:
        """The groups that write what this one reads."""
        return list(dict.fromkeys(self.group_of[w] for member in self.members[group] for w in self.writers[member]))

    def join(self, number: int, earlier: int) -> bool:
        """Move a unit to an earlier one's group, unless it must wait for that group to finish."""
        awaited, group = self.needs(number), self.group_of[earlier]
        for known in awaited:  # it grows as we go
            awaited += [other for other in self.needs(known) if other not in awaited]
        if group in awaited:
            return False
        self.group_of[number] = group
        self.members[group] += self.members.pop(number)
        return True

    def depth_first(self, outputs: Sequence[Tensor]) -> list[list[Unit]]:
        """So that a value is made just before it is needed."""
        ordered: dict[int, list[Unit]] = {}

        def visit(group: int) -> None:
            if group not in ordered:
                for earlier in self.needs(group):
                    visit(earlier)
                ordered[group] = [self.units[member] for member in self.members[group]]

        for output in outputs:
            for group, members in self.members.items():
                if any(output in self.units[member].writes for member in members):
                    visit(group)
        return list(ordered.values())
