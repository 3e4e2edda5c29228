"""Decides which tensors are never stored, and over which indices each of their readers is tiled.

A *virtual* tensor exists only tile by tile: a declared stream, or an intermediate over the program's size limit.
A *sink* is a term that reads one and adds to a stored tensor. Tiling some of a sink's indices *cuts* each virtual
tensor behind it into tiles. A tiling is *repeating* if one of those tensors lacks an axis of the loop, so that its
tiles are made again along that axis. All choices of indices are tried, and ranked by `_Merit`.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

from mpccgen.dsl import Index, Tensor
from mpccgen.dsl.canonical import generated
from mpccgen.dsl.terms import Factor, Term
from mpccgen.errors import DeclarationError

from ..program import Call, Program
from ..schedule import Permutation

USUAL_AXES = 3  # the most that a loop has, unless a stream asks for more
SMALL_TILE = 16  # tiles are small enough if this many of their thinnest fit the size limit


class Cut(NamedTuple):
    """For each axis of a virtual tensor, the number of the loop's axis that cuts it, or None."""

    tensor: Tensor
    by: tuple[int | None, ...]

    @property
    def axes(self) -> set[int]:
        return {axis for axis, number in enumerate(self.by) if number is not None}

    def images(self) -> list["Cut"]:
        """The same tile, read through each of the tensor's symmetries."""
        return [Cut(self.tensor, tuple(self.by[axis] for axis in turn)) for turn, _ in self.tensor.group]


class Tiling(NamedTuple):
    """A sink's tiled indices, and the permutations of them that lead to tiles which the loop has made anyway."""

    indices: tuple[Index, ...]
    group: tuple[Permutation, ...]


class _Merit(NamedTuple):
    """Of a tiling. Larger is better, and earlier fields count most."""

    cuts_every_streamed_axis: bool
    repeats: int  # less the most axes of the loop that a tile lacks: it is made again for each piece of those
    can_share_a_loop: bool  # with the sinks that run over a stream just as it is declared
    orbit: int  # the tiles that one pass serves
    as_declared: bool
    small_enough: bool
    axes: int  # few if the tiles are small enough, or else many
    extent: int  # of the tiled indices together
    open_indices: int  # the tiled ones that the target has, so that a tile adds to a slice of it


class Cutter:
    """Stores oversized tensors, but never a stream, until each sink can be tiled. The rest are `virtual`."""

    def __init__(self, program: Program) -> None:
        self.program = program
        # A streamed result is written in slices along its declared axes, as an argument is read.
        written = (program.assignments[result] for result in program.outputs if result in program.streams)
        self.handed_over = {tensor for assignment in written for tensor in assignment.reads}
        self.looped_as_declared = set(self.handed_over)
        whole = _needed_whole(program)
        oversized = {tensor for tensor in program.assignments if program.size(tensor.spaces) > program.largest}
        self.virtual = (oversized - whole.keys() | program.streams.keys()) - set(program.outputs)
        if tensor := next((tensor for tensor in whole if tensor in self.virtual), None):
            raise DeclarationError(f"{tensor} cannot be streamed, since {whole[tensor]}. Remove its Stream.")
        self.virtual |= (self._bridges() | self._summands() | self._followers()) - whole.keys() - set(program.outputs)
        while tensor := next(filter(None, map(self._to_store, self._sinks())), None):
            self.virtual.remove(tensor)
        self.looped_as_declared |= set(self._looped_as_declared())

    def operands(self, term: Term) -> list[Factor]:
        """The virtual ones."""
        return [factor for factor in term.factors if factor.tensor in self.virtual]

    def behind(self, tensors: Iterable[Tensor]) -> list[Tensor]:
        """The tensors, and all that the virtual ones among them read."""
        found = list(dict.fromkeys(tensors))
        for tensor in found:  # it grows as we go
            if tensor in self.virtual and tensor in self.program.assignments:
                found += [read for read in dict.fromkeys(self.program.assignments[tensor].reads) if read not in found]
        return found

    def tiling(self, sink: Term) -> Tiling:
        """The best one. It makes a tile more than once only if it must, or if the streams' declarations say so.

        They do where one is streamed over fewer axes than another, and the latter's loop can cut both as declared.
        """
        once = self._best(sink, repeating=False)
        if once and not self._cuts_every_streamed_axis(self._cuts_of(sink, once)):
            repeating = self._best(sink, repeating=True, most=self._most_streamed_axes(sink))
            if repeating and self._cuts_every_streamed_axis(self._cuts_of(sink, repeating)):
                return repeating
        tiling = once or self._best(sink, repeating=True)
        assert tiling
        return tiling

    def may_read(self, cut: Cut) -> bool:
        """Whether the tile keeps its tensor's Stream, if any. An argument is sliced along the declared axes only."""
        declared = set(self.program.streams.get(cut.tensor, ()))
        if cut.tensor in self.program.inputs:
            return bool(cut.axes) and cut.axes <= declared
        return bool(cut.axes & declared if declared else cut.axes)

    def _bridges(self) -> set[Tensor]:
        """Small tensors that stand between two virtual ones. Storing one would take a second loop over its sources."""
        program, bridges = self.program, set[Tensor]()
        for tensor in program.assignments.keys() - self.virtual:
            if not (sources := self.virtual.intersection(self.behind(program.assignments[tensor].reads))):
                continue
            chain, ends = [tensor], []
            for link in chain:  # it grows as we go
                for reader in (statement for statement in program.statements if link in statement.reads):
                    if reader.writes[0] in self.virtual:
                        ends.append(reader)
                    elif reader.writes[0] not in chain:
                        chain.append(reader.writes[0])
            stays_within = all(link in program.assignments and link not in program.outputs for link in chain)
            if stays_within and all(sources & {*self.behind(end.reads)} for end in ends):
                bridges.update(chain)
        return bridges

    def _summands(self) -> set[Tensor]:
        """Products that only streams read, and that are as large. To store one would be to hold the stream whole."""
        program, found = self.program, set[Tensor]()
        for tensor in program.assignments.keys() - self.virtual:
            readers = [statement.writes[0] for statement in program.statements if tensor in statement.reads]
            size = program.size(tensor.spaces)
            if all(reader in program.streams and program.size(reader.spaces) <= size for reader in readers):
                found.add(tensor)
        return found

    def _followers(self) -> set[Tensor]:
        """Small tensors that keep a computed stream's indices, on their way to a virtual one. They stay in the loop."""
        program = self.program
        axes = {tensor: own for tensor, own in program.streams.items() if tensor in program.assignments}
        for tensor, assignment in program.assignments.items():
            for term in assignment.terms:
                for factor in (factor for factor in term.factors if factor.tensor in axes):
                    streamed = [factor.indices[axis] for axis in axes[factor.tensor]]
                    if set(streamed) <= set(term.out):
                        axes.setdefault(tensor, tuple(map(term.out.index, streamed)))
        found = set[Tensor]()
        for tensor, assignment in reversed(program.assignments.items()):
            if tensor in self.virtual or tensor in found:
                found |= axes.keys() & set(assignment.reads)
        return found

    def _cuts_of(self, sink: Term, tiling: Tiling) -> list[Cut]:
        return self._cuts(sink, tiling.indices, repeating=True) or []

    def _cuts_every_streamed_axis(self, cuts: Iterable[Cut]) -> bool:
        streams = ((cut.images(), set(self.program.streams.get(cut.tensor, ()))) for cut in cuts)
        return all(any(image.axes >= axes for image in images) for images, axes in streams)

    def _is_as_declared(self, tiling: Tiling, cuts: Iterable[Cut]) -> bool:
        """Whether the loop's axes are just those of each stream, in their order."""
        streams, axes = self.program.streams, list(range(len(tiling.indices)))
        return all(
            any([image.by[axis] for axis in streams[cut.tensor]] == axes for image in cut.images())
            for cut in cuts
            if cut.tensor in streams
        )

    def _looped_as_declared(self) -> Iterator[Tensor]:
        """The computed streams of which some sink gains nothing by tiling further axes."""
        for sink in self._sinks():
            if tiling := self._best(sink, repeating=False):
                cuts = self._cuts_of(sink, tiling)
                if self._is_as_declared(tiling, cuts):
                    yield from {cut.tensor for cut in cuts} & self.program.streams.keys() - set(self.program.inputs)

    def _most_streamed_axes(self, sink: Term) -> int:
        behind = self.behind(factor.tensor for factor in self.operands(sink))
        return max(len(self.program.streams.get(tensor, ())) for tensor in behind)

    def _sinks(self) -> Iterator[Term]:
        stored = (a for a in self.program.assignments.values() if a.tensor not in self.virtual)
        return (term for assignment in stored for term in assignment.terms if self.operands(term))

    def _to_store(self, sink: Term) -> Tensor | None:
        """The oversized tensor to give up next for this sink's sake: the smallest that helps, or else the nearest."""
        if self._best(sink, repeating=False):
            return None
        virtual = [tensor for tensor in self.behind(factor.tensor for factor in sink.factors) if tensor in self.virtual]
        oversized = [tensor for tensor in virtual if tensor not in self.program.streams]
        for tensor in sorted(oversized, key=lambda tensor: self.program.size(tensor.spaces)):
            self.virtual.remove(tensor)
            helps = not self.operands(sink) or self._best(sink, repeating=False)
            self.virtual.add(tensor)
            if helps:
                return tensor
        if len(oversized) < len(virtual) and self._best(sink, repeating=True):
            return None
        if not oversized:
            raise DeclarationError(
                f"The streams of {', '.join(tensor.name for tensor in virtual)} cannot hold: no tiles of {sink} cut "
                "each of them over a streamed index. One stream cannot sum all the streamed indices of another. "
                "Stream other indices, or remove a Stream."
            )
        return oversized[0]

    def _best(self, sink: Term, *, repeating: bool, most: int = 0) -> Tiling | None:
        """The tiling of most merit with at most `most` axes, if there is any. With `repeating` it may be such a one."""
        operands = self.operands(sink)
        most = most or max(USUAL_AXES, self._most_streamed_axes(sink)) + (1 if repeating else 0)
        indices = dict.fromkeys(
            index for factor in (operands if repeating else operands[:1]) for index in factor.indices
        )
        best: tuple[_Merit, Tiling] | None = None
        for tiled in (tiled for count in range(1, most + 1) for tiled in permutations(indices, count)):
            if (cuts := self._cuts(sink, tiled, repeating=repeating)) is None:
                continue
            tiling = Tiling(tiled, _group(cuts, tiled))
            merit = self._merit(sink, tiling, cuts)
            if best is None or merit > best[0]:
                best = merit, tiling
        return best[1] if best else None

    def _cuts(self, sink: Term, tiled: Sequence[Index], *, repeating: bool) -> list[Cut] | None:
        """The tiles that one tile of the sink needs, directly or not; None if any of them cannot be made."""

        def read_by(term: Term, numbers: dict[Index, int]) -> list[Cut]:
            return [Cut(tensor, tuple(map(numbers.get, indices))) for tensor, indices in self.operands(term)]

        cuts = read_by(sink, {index: number for number, index in enumerate(tiled)})
        seen = set(cuts)
        for cut in cuts:  # it grows as we go
            # The loop makes the first image that it may read, whose terms can cut other axes than this one's would.
            images = [cut] if cut.tensor in self.handed_over else cut.images()  # a result is written as it is cut
            made = next(filter(self.may_read, images), None)
            if made is None or not (repeating or _has_each_axis_once(cut, len(tiled))):
                return None
            assignment = self.program.assignments.get(cut.tensor)
            for term in assignment.all_terms if assignment else ():
                numbers = {index: number for index, number in zip(term.out, made.by) if number is not None}
                if any(index.space not in tiled[number].space.lineage for index, number in numbers.items()):
                    return None  # the term fills only a leading block, which a tile may straddle
                new = [inner for inner in read_by(term, numbers) if inner not in seen]
                seen.update(new)
                cuts += new
        return cuts

    def _merit(self, sink: Term, tiling: Tiling, cuts: Sequence[Cut]) -> _Merit:
        program, count = self.program, len(tiling.indices)
        as_declared = self._is_as_declared(tiling, cuts)
        largest = max(program.size(factor.indices) for factor in self.operands(sink))
        small_enough = SMALL_TILE * largest <= program.size(tiling.indices) * program.largest
        return _Merit(
            cuts_every_streamed_axis=self._cuts_every_streamed_axis(cuts),
            repeats=min(len(set(cut.by) - {None}) for cut in cuts) - count,
            can_share_a_loop=as_declared and any(cut.tensor in self.looped_as_declared for cut in cuts),
            orbit=len(tiling.group),
            as_declared=as_declared,
            small_enough=small_enough,
            axes=-count if small_enough else count,
            extent=program.size(tiling.indices),
            open_indices=sum(index in sink.out for index in tiling.indices),
        )


def _needed_whole(program: Program) -> dict[Tensor, str]:
    """The tensors that cannot be virtual, with the reason."""
    reasons = dict.fromkeys(program.kept, "it is declared as stored")
    for statement in program.statements:
        if isinstance(statement, Call):
            reasons |= dict.fromkeys(
                (*statement.reads, *statement.writes), f"the operation {statement.name} has it whole"
            )
        else:
            reasons |= dict.fromkeys(statement.divisors, "it is a denominator")
    return reasons


def _has_each_axis_once(cut: Cut, count: int) -> bool:
    return sorted(number for number in cut.by if number is not None) == list(range(count))


def _group(cuts: Iterable[Cut], tiled: Sequence[Index]) -> tuple[Permutation, ...]:
    """Generated by the permutations that turn a tensor's needed tiles, or their symmetric images, into each other."""
    alike: dict[tuple, list[Cut]] = defaultdict(list)
    for image in (image for cut in cuts if _has_each_axis_once(cut, len(tiled)) for image in cut.images()):
        alike[image.tensor, frozenset(image.axes)].append(image)
    generators = {
        tuple(other.by[first.by.index(number)] or 0 for number in range(len(tiled)))
        for first, *others in alike.values()
        for other in others
    }
    generators = {turn for turn in generators if all(tiled[m].space is tiled[n].space for m, n in enumerate(turn))}
    return tuple(sorted(generated(generators, len(tiled))))
