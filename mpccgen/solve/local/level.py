"""A level: all fragments, with what stays the same from sweep to sweep."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpccgen.spin import Spin

from .fragment import Fragment, Row, RowKey, Rows, rows_of
from .integrals import TOGETHER, FragmentIntegrals, SlotIntegrals, taken
from .mp2 import MP2
from .orbitals import Virtuals
from .own_fitting import Span
from .spreads import Spreads
from .tasks import runs


@dataclass(frozen=True)
class Level:
    fragments: Sequence[Fragment]
    spreads: Spreads
    first_order: Rows  # MP2's amplitudes
    integrals: Sequence[FragmentIntegrals]  # which only tasks may read

    @classmethod
    def of(cls, mp2: MP2, fragments: Sequence[Fragment], spreads: Spreads, fitting: float) -> "Level":
        molecule, pairs, rows, spans = mp2.molecule, mp2.pairs, rows_of(fragments), spreads.spans

        def build(group: tuple[list[Fragment], list[Span]]) -> list[FragmentIntegrals]:
            return list(FragmentIntegrals.of_each(molecule, *group, fitting))

        first_order = dict(zip(rows, mp2.tasks("MP2 in the fragments", pairs.within, list(rows.values()))))
        groups = {run: ([fragments[n] for n in run], [spans[n] for n in run]) for run in runs(len(spans), TOGETHER)}
        return cls(fragments, spreads, first_order, mp2.tasks.kept("outer integrals", build, groups))

    @cached_property
    def rows(self) -> dict[RowKey, Row]:
        return rows_of(self.fragments)

    def narrowed(self, mp2: MP2, fragments: Sequence[Fragment], fitting: float) -> "Level":
        """A level whose fragments lie inside these."""
        wide, spans, integrals = self.fragments, self.spreads.spans, self.integrals

        def build(n: int) -> list[FragmentIntegrals]:
            return [integrals[n].narrowed(wide[n], spans[n], fragments[n], fitting)]

        rows = {key: x for old, new in zip(wide, fragments) for key, x in taken(self.first_order, old, new).items()}
        kept = mp2.tasks.kept("inner integrals", build, {run: run.start for run in runs(len(wide), 1)})
        return Level(fragments, Spreads.none(fragments), rows, kept)

    def slot_spaces(self, mp2: MP2, tier: int, recent: int) -> tuple[Sequence[Virtuals], Sequence[SlotIntegrals]]:
        """Each orbital's virtuals in a tier of the triples, with their integrals, which only tasks may read."""
        molecule, integrals = mp2.molecule, self.integrals
        spans, virtuals = self.spreads.spans, self.spreads.virtuals[tier]

        def build(item: tuple[int, Spin, np.ndarray]) -> list[SlotIntegrals]:
            n, spin, overlap = item
            return [integrals[n].of_slot(spin, overlap)]

        places = zip(molecule.fragment_of, molecule.spin_of, virtuals)
        items = [(n, spin, spans[n][spin].T @ own.C) for n, spin, own in places]
        return virtuals, mp2.tasks.kept("triples' integrals", build, dict(zip(runs(len(items), 1), items)), recent)
