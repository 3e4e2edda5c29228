"""Runs kernels on a GPU for a caller whose arrays are NumPy's."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from mpccgen.errors import InputError

from .foreign import Library

_chosen: list[Library | None] = []  # for the whole process, since a job calls kernels from several threads


@contextmanager
def on_device(name: str) -> Iterator[None]:
    """With "cuda", each kernel that is called inside takes its arguments to the GPU, and its results back."""
    if name == "cpu":
        yield
        return
    _chosen.append(library := library_on(name))
    try:
        yield
    finally:
        _chosen.remove(library)


def chosen() -> Library | None:
    return _chosen[-1] if _chosen else None


def library_on(name: str) -> Library | None:
    """PyTorch if it sees a GPU, or else CuPy."""
    if name != "cuda":
        raise InputError(f"The device is 'cpu' or 'cuda', not {name!r:.40}.")
    if find_spec("torch"):
        import torch

        if torch.cuda.is_available():
            return Library.of([torch.zeros(1, device="cuda")])
    if find_spec("cupy"):
        import cupy

        if cupy.cuda.is_available():
            return Library.of([cupy.zeros(1)])
    raise InputError(
        "--device cuda needs PyTorch or CuPy with a GPU that it can use, and there is none. "
        "Install a CUDA build of either, or leave the option out."
    )
