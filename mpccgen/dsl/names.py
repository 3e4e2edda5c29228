"""Names for what is made automatically."""

from collections.abc import Iterable
from itertools import count


class Names:
    """Hands out each name once: one that is taken gets a number."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken = set(taken)

    def new(self, wish: str) -> str:
        name = next(name for n in count(1) if (name := wish if n == 1 else f"{wish}_{n}") not in self.taken)
        self.taken.add(name)
        return name
