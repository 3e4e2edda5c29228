"""How threads share the work on a stack of integrals, and the memory that each takes for it."""

from mpccgen.runtime.threads import default_threads, team_size

from .packed import PackedStack, triangle

BLOCK_PAIRS = 1024  # orbital pairs in a task: enough for a fast matrix product
METRIC_ROWS = 96  # rows of the metric in a product: few, so that the zeros above its diagonal are skipped
CACHE_BYTES = 1 << 21  # unpacked matrices in a task: they should stay in the cache

Rows = tuple[int, int]  # a run of them


def row_blocks(stack: PackedStack) -> list[Rows]:
    """Runs of a stack's matrices that fit the cache when unpacked."""
    step = max(1, CACHE_BYTES // max(1, stack.shape[1] ** 2 * stack.dtype.itemsize))
    return [(start, min(start + step, len(stack))) for start in range(0, len(stack), step)]


def dealt_rows(stack: PackedStack) -> list[list[Rows]]:
    """A share of those runs for each thread of the team."""
    blocks, threads = row_blocks(stack), team_size()
    return [blocks[thread::threads] for thread in range(threads)]


def thread_bytes(n_ao: int, n_aux: int) -> int:
    """The work memory of one thread: an f shell's row of bare integrals, or a few unpacked matrices."""
    pairs = min(triangle(n_ao), max(BLOCK_PAIRS, 7 * n_ao))
    return max(8 * pairs * (n_aux + 2 * METRIC_ROWS), 4 * max(CACHE_BYTES, 8 * n_ao**2))


def threads_within(work_bytes: float | None, n_ao: int, n_aux: int) -> int:
    """As many of the allowed threads as the work memory holds, and at least one."""
    if work_bytes is None:
        return default_threads()
    return int(max(1, min(default_threads(), work_bytes / thread_bytes(n_ao, n_aux))))
