"""A level: one fragment for each occupied orbital, with what stays the same from sweep to sweep."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .blocks import Blocks
from .fragment import Fragment
from .integrals import TOGETHER, FragmentIntegrals
from .mp2 import MP2
from .tasks import runs


@dataclass(frozen=True)
class Level:
    blocks: Blocks
    fragments: Sequence[Fragment]
    first_order: Sequence[np.ndarray]  # each one's row of MP2 amplitudes
    fitting: float  # the cut
    kept: Sequence[FragmentIntegrals]  # the first fragments'; the others' are built again at each turn

    @classmethod
    def of(cls, mp2: MP2, fragments: Sequence[Fragment], fitting: float, keep: int) -> "Level":
        def build(group: Sequence[Fragment]) -> list[FragmentIntegrals]:
            return list(FragmentIntegrals.of_each(blocks, group, fitting))

        blocks, rows = mp2.blocks, mp2.rows(fragments)
        groups = {run: [fragments[i] for i in run] for run in runs(keep, TOGETHER)}
        return cls(blocks, fragments, rows, fitting, mp2.tasks.kept("outer integrals", build, groups))

    def narrowed(self, mp2: MP2, fragments: Sequence[Fragment], fitting: float) -> "Level":
        """A level whose fragments lie inside these. They are small, so all their integrals are kept."""

        def build(narrow: Fragment) -> list[FragmentIntegrals]:
            return [self.integrals(narrow.own).narrowed(self.fragments[narrow.own], narrow, fitting)]

        rows = [
            narrow.taken(row[[wide.place(j) for j in narrow.partners]], wide)
            for narrow, wide, row in zip(fragments, self.fragments, self.first_order)
        ]
        kept = mp2.tasks.kept("inner integrals", build, dict(zip(runs(len(rows), 1), fragments)))
        return Level(self.blocks, fragments, rows, fitting, kept)

    def integrals(self, i: int) -> FragmentIntegrals:
        if i < len(self.kept):
            return self.kept[i]
        return next(FragmentIntegrals.of_each(self.blocks, [self.fragments[i]], self.fitting))
