"""When arrays die, and so what is held at each step."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from mpccgen.dsl import Tensor

from .schedule import Free, Loop, Step


def with_frees(steps: Sequence[Step], kept: Iterable[Tensor]) -> tuple[Step, ...]:
    """The steps, with each array but those `kept` freed after its last use."""
    needed_later = set(kept)
    backwards: list[Step] = []
    for step in reversed([step for step in steps if not isinstance(step, Free)]):
        if dead := tuple(t for t in dict.fromkeys((*step.reads, *step.writes)) if t not in needed_later):
            backwards.append(Free(dead))
            needed_later.update(dead)
        backwards.append(_loop_with_frees(step) if isinstance(step, Loop) else step)
    return tuple(reversed(backwards))


def _loop_with_frees(loop: Loop) -> Loop:
    """Of several later sections none can count on another's running, so they leave the first one's arrays alone."""
    first, *later = loop.sections
    whole = [*loop.reads, *loop.writes]
    read_later = {tensor for section in later for step in section.steps for tensor in step.reads}
    shared = [tensor for step in first.steps for tensor in step.writes if tensor in read_later]
    kept = [*whole, *shared] if len(later) > 1 else whole
    sections = [replace(first, steps=with_frees(first.steps, [*whole, *shared]))]
    sections += [replace(section, steps=with_frees(section.steps, kept)) for section in later]
    return replace(loop, sections=tuple(sections))


def alive(steps: Sequence[Step], given: Iterable[Tensor]) -> Iterator[tuple[Step, list[Tensor]]]:
    """Each step, with the arrays that exist while it runs, but for those `given` by the caller."""
    given, arrays = set(given), list[Tensor]()
    for step in steps:
        if isinstance(step, Free):
            arrays = [array for array in arrays if array not in step.reads]
        else:
            arrays = arrays + [array for array in step.writes if array not in given and array not in arrays]
            yield step, arrays
