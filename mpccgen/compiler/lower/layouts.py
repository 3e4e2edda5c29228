"""Which arrays hold each tensor, and what it costs to move elements between two orders of axes."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

from mpccgen.dsl import Index, Tensor
from mpccgen.dsl.blocks import elements, within
from mpccgen.dsl.terms import Factor

from ..schedule import Loop, is_local, is_tile

Order = tuple[Index, ...]

# These are guesses. The tiles' true edges are the executor's choice.
TYPICAL_EDGE = 16
TYPICAL_TILE = 500_000  # elements of one array, in a loop over three axes or more
SAME_LAST_TWO, SAME_LAST, SCATTERED = 0.2, 0.4, 1  # the cost of moving an element, by how alike two orders end


class Layout(NamedTuple):
    """An array that holds a block of a tensor, with the tensor's axes in the order `axes`."""

    array: Tensor
    axes: tuple[int, ...]

    def at(self, indices: Sequence[Index]) -> Factor:
        return Factor(self.array, tuple(indices[axis] for axis in self.axes))


class Holder(NamedTuple):
    """A factor is `sign` times its `image` under a symmetry, which `source` reads from an array."""

    source: Factor
    sign: int
    image: Factor


class Layouts:
    """For each tensor its own array, then any copies in other orders."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self.sizes = dict(sizes)
        self.of: dict[Tensor, list[Layout]] = defaultdict(list)

    def place(self, tensor: Tensor, axes: Sequence[int] | None = None) -> Tensor:
        """Give a tensor its own array, by default with the axes as declared."""
        axes = tuple(range(len(tensor.spaces)) if axes is None else axes)
        self.of[tensor].append(Layout(Tensor(tensor.name, [tensor.spaces[axis] for axis in axes]), axes))
        return self.array(tensor)

    def array(self, tensor: Tensor) -> Tensor:
        return self.of[tensor][0].array

    def own(self, factor: Factor) -> Factor:
        """A factor in its tensor's own array."""
        return self.of[factor.tensor][0].at(factor.indices)

    def holders(self, factor: Factor) -> Iterator[Holder]:
        for (image, sign), layout in product(factor.images(), self.of[factor.tensor]):
            source = layout.at(image.indices)
            if within(source.spaces, layout.array.spaces):
                yield Holder(source, sign, image)

    def enter(self, loop: Loop) -> bool:
        """Take typical edges for a loop's tiles, and say if it is thin: over many axes, one index may be plenty."""
        edge = TYPICAL_EDGE
        if len(loop.tiles) > 2:
            arrays = [tensor for step in loop.body for tensor in step.writes if is_local(tensor)]
            thinnest = max(elements((s for s in array.spaces if not is_tile(s)), self.sizes) for array in arrays)
            edge = max(1, min(edge, int((TYPICAL_TILE / thinnest) ** (1 / len(loop.tiles)))))
        self.sizes |= {tile.size: edge for tile in loop.tiles}
        return edge == 1

    def tiles(self) -> set[Tensor]:
        """The arrays that live for one pass of the current loop."""
        return {layout.array for layouts in self.of.values() for layout in layouts if is_local(layout.array)}

    def keep_tiles(self, kept: set[Tensor]) -> None:
        """Forget all other tiles."""
        for layouts in self.of.values():
            layouts[:] = [layout for layout in layouts if layout.array in kept or not is_local(layout.array)]

    def size(self, indices: Sequence[Index]) -> int:
        return elements(indices, self.sizes)

    def is_thin(self, index: Index) -> bool:
        """Whether it runs over a tile of one index, so that its place in an order makes no difference."""
        return is_tile(index.space) and self.size([index]) == 1

    def solid(self, indices: Sequence[Index]) -> Order:
        """Those that are not thin."""
        return tuple(index for index in indices if not self.is_thin(index))

    def disorder(self, order: Sequence[Index], wanted: Sequence[Index] | None) -> float:
        """The relative cost of moving an element from one order to another. None wants no order in particular."""
        if wanted is None:
            return 0
        have, want = self.solid(order), self.solid(wanted)
        if have == want:
            return 0
        return SAME_LAST_TWO if have[-2:] == want[-2:] else SAME_LAST if have[-1:] == want[-1:] else SCATTERED
