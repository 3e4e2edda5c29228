"""MP2 of the whole molecule. Its amplitudes are made anew, strip by strip, for each pass that reads them."""

from collections.abc import Callable, Iterator, Sequence
from operator import gt, lt
from typing import Any, TypeVar

import numpy as np

from mpccgen.runtime.threads import cuts

from .blocks import Blocks
from .fragment import Cuts, Fragment
from .kernels import one, run, turned
from .orbitals import Natural, Virtuals
from .tasks import Tasks

Result = TypeVar("Result")


class MP2:
    """In localised occupied and canonical virtual orbitals. A strip has t2[i,j,a,c] for `width` values of c."""

    def __init__(self, blocks: Blocks, width: int, tasks: Tasks, *, far: bool = False) -> None:
        self.blocks, self.tasks, self.eps_v = blocks, tasks, np.diag(blocks.F_vv)
        self.strips = cuts(len(self.eps_v), -(-len(self.eps_v) // width))

        def moments(_: slice, canonical: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return run("moments", **canonical, J_ov=blocks.J_ov)

        def but_Y() -> Iterator[dict[str, np.ndarray]]:
            for share, cut in zip(self._each_strip("MP2", moments), self.strips):
                Y[:, :, cut] = share.pop("Y")
                yield share

        Y = np.empty_like(blocks.J_ov)
        sums, self.Y = added(but_Y()), Y
        self.pair_energies, self.D1, self.D2 = (sums[name] for name in ("energies", "D1", "D2"))
        self.norms = np.maximum(sums["norms"], sums["norms"].T)  # exactly symmetric, so that partners are mutual
        self.energy = float(self.pair_energies.sum())
        weights, own = sums["overlaps"], np.diag(sums["overlaps"])
        self.mean_energy = np.divide(
            (weights * blocks.F_oo).sum(1), own, out=np.diag(blocks.F_oo).copy(), where=own > 0
        )
        self._wants_far, self._far = far, np.empty(0)

    def fragments(self, *levels: Sequence[Cuts]) -> list[list[Fragment]]:
        """For each level, one for each orbital at that orbital's cuts."""

        def virtuals(i: int) -> list[Virtuals]:
            natural = Natural.of(self.D1[i] + self.D2[i])
            return [natural.virtuals(cuts[i].virtuals, self.eps_v) for cuts in levels]

        spaces = zip(*self.tasks("virtuals", virtuals, range(len(self.norms))))
        return [list(self._partnered(cuts, own)) for cuts, own in zip(levels, spaces)]

    def _partnered(self, cuts: Sequence[Cuts], spaces: Sequence[Virtuals]) -> Iterator[Fragment]:
        """A pair belongs to both of its orbitals' fragments or to neither, and the smaller one leads it."""
        pairs = np.array([own.pairs for own in cuts])
        partnered = self.norms >= np.minimum.outer(pairs, pairs)
        ranks = [(len(space.energies), self.blocks.F_oo[i, i], i) for i, space in enumerate(spaces)]
        for i, (energies, C) in enumerate(spaces):
            led, others = ([j for j in np.flatnonzero(partnered[i]) if goes(ranks[j], ranks[i])] for goes in (gt, lt))
            yield Fragment(np.array([i, *led, *others]), 1 + len(led), energies, C.astype(self.Y.dtype))

    def rows(self, fragments: Sequence[Fragment]) -> list[np.ndarray]:
        """Each fragment's amplitudes. The first such pass also makes D_far, if that is wanted."""
        weights = np.power(self.norms, -1 / 4, out=np.zeros_like(self.norms), where=self.norms > 0)

        def projected(cut: slice, t: np.ndarray) -> dict[Any, np.ndarray]:
            shares = {f.own: turned(t[f.own, f.partners], middle=f.C[cut], last=f.C) for f in fragments}
            return shares | ({"far": one("weighted_density", t=t, w=weights)} if self._wants_far else {})

        sums = added(self.each_strip("MP2 in the fragments", projected))
        self._wants_far, self._far = False, sums.get("far", self._far)
        return [np.ascontiguousarray(sums.pop(f.own).transpose(0, 2, 1)) for f in fragments]

    @property
    def D_far(self) -> np.ndarray:
        """D1 with each pair's share over the root of its norm, which favours distant pairs."""
        if self._wants_far:
            self.rows([])
        return self._far

    def each_strip(self, stage: str, work: Callable[[slice, np.ndarray], Result]) -> Iterator[Result]:
        """What the work makes of each strip: the values of c, and t2[i,j,a,c] with the axes i, j, c, a."""
        return self._each_strip(stage, lambda cut, canonical: work(cut, one("strip", **canonical)))

    def _each_strip(self, stage: str, work: Callable[[slice, dict[str, np.ndarray]], Result]) -> Iterator[Result]:
        eps_o, vectors = np.linalg.eigh(self.blocks.F_oo)
        J_all = turned(self.blocks.J_ov, middle=vectors)
        whole = {"J_all": J_all, "U": vectors.T, "eps_o": eps_o, "eps_v": self.eps_v}

        def task(cut: slice) -> Result:
            return work(cut, whole | {"J_cut": np.ascontiguousarray(J_all[:, :, cut]), "eps_c": self.eps_v[cut]})

        return self.tasks(stage, task, self.strips)


def added(shares: Iterator[dict[Any, np.ndarray]]) -> dict[Any, np.ndarray]:
    sums = next(shares)
    for share in shares:
        for name in sums:
            sums[name] += share.pop(name)
    return sums
