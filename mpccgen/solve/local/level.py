"""A level: one fragment for each occupied orbital, with what stays the same from sweep to sweep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from mpccgen.runtime.threads import cuts

from .fragment import Fragment
from .integrals import TOGETHER, FragmentIntegrals
from .mp2 import MP2


@dataclass
class Level:
    fragments: Sequence[Fragment]
    first_order: Sequence[np.ndarray]  # each one's row of MP2 amplitudes
    build: Callable[[int], FragmentIntegrals]
    kept: dict[int, FragmentIntegrals] = field(default_factory=dict)  # the others' are built again at each turn

    @classmethod
    def of(cls, mp2: MP2, fragments: Sequence[Fragment], fitting: float, keep: int) -> "Level":
        """With the integrals of the first `keep` fragments."""

        def build(group: slice) -> list[FragmentIntegrals]:
            return list(FragmentIntegrals.of_each(mp2.blocks, fragments[group], fitting))

        rows, groups = mp2.rows(fragments), cuts(keep, -(-keep // TOGETHER))
        kept = [integrals for group in mp2.tasks("outer integrals", build, groups) for integrals in group]
        return cls(fragments, rows, lambda i: build(slice(i, i + 1))[0], dict(enumerate(kept)))

    def narrowed(self, mp2: MP2, fragments: Sequence[Fragment], fitting: float) -> "Level":
        """A level whose fragments lie inside these. They are small, so all their integrals are kept."""

        def build(i: int) -> FragmentIntegrals:
            return self.integrals(i).narrowed(self.fragments[i], fragments[i], fitting)

        rows = [
            narrow.taken(row[[wide.place(j) for j in narrow.partners]], wide)
            for narrow, wide, row in zip(fragments, self.fragments, self.first_order)
        ]
        return Level(fragments, rows, build, dict(enumerate(mp2.tasks("inner integrals", build, range(len(rows))))))

    def keep_only(self, count: int) -> None:
        self.kept = {i: own for i, own in self.kept.items() if i < count}

    def integrals(self, i: int) -> FragmentIntegrals:
        return self.kept[i] if i in self.kept else self.build(i)
