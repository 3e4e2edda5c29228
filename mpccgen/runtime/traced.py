"""NumPy's functions inside JAX's and PyTorch's transformations, which must be told their derivatives."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_jax_array, is_torch_array

from mpccgen.errors import InputError

from .foreign import Held, Library, is_foreign, on_host

Decomposition = tuple[Any, Any, Any]  # values e, vectors U, and their inverse W


def is_traced(array: Any) -> bool:
    if not is_jax_array(array):
        return False
    from jax.core import Tracer

    return isinstance(array, Tracer)


def from_host(function: Callable[..., tuple], shapes: list[tuple[int, ...]], *arrays: Any) -> tuple:
    """A NumPy function's results, as constants of these shapes in the first array's library and precision."""
    library = Library.of(arrays)
    assert library
    dtype = np.result_type(Held(library, arrays[0]).dtype, np.float32)

    def results(*values: Any) -> tuple:
        return tuple(np.asarray(x, dtype) for x in function(*map(on_host, values)))

    if not any(map(is_traced, arrays)):
        return tuple(map(library.take, results(*arrays)))
    import jax

    wanted = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    return jax.pure_callback(results, wanted, *jax.lax.stop_gradient(arrays), vmap_method="sequential")


def on_any_arrays(vjp: Callable[..., tuple], n_results: int) -> Callable[[Callable], Callable]:
    """Lets a NumPy function take other arrays, in reverse mode too. Its results have its first argument's shape."""

    def decorate(function: Callable) -> Callable:
        def forward(*arrays: Any) -> tuple:
            as_tuple = function if n_results > 1 else lambda *values: (function(*values),)
            return from_host(as_tuple, n_results * [tuple(arrays[0].shape)], *arrays)

        def backward(arrays: tuple, weights: tuple) -> tuple:
            return from_host(vjp, [tuple(x.shape) for x in arrays], *arrays, *weights)

        @wraps(function)
        def run(*arrays: Any) -> Any:
            if not is_foreign(arrays[0]):
                return function(*arrays)
            results = _with_vjp(forward, backward, arrays)
            return results if n_results > 1 else results[0]

        return run

    return decorate


def _with_vjp(forward: Callable[..., tuple], backward: Callable[[tuple, tuple], tuple], arrays: tuple) -> tuple:
    if is_jax_array(arrays[0]):
        import jax

        known = jax.custom_vjp(forward)
        known.defvjp(lambda *arrays: (forward(*arrays), arrays), backward)
        return known(*arrays)
    if not is_torch_array(arrays[0]):
        return forward(*arrays)
    import torch

    class Known(torch.autograd.Function):
        @staticmethod
        def forward(*arrays: Any) -> tuple:
            return forward(*arrays)

        @staticmethod
        def setup_context(context: Any, arrays: tuple, _: tuple) -> None:
            context.save_for_backward(*arrays)

        @staticmethod
        def backward(context: Any, *weights: Any) -> tuple:
            n, given = len(arrays), (*context.saved_tensors, *weights)  # only a Function gets torch.func's values
            return _with_vjp(lambda *values: backward(values[:n], values[n:]), _no_second_derivative, given)

    return Known.apply(*arrays)


def _no_second_derivative(*_: tuple) -> tuple:
    raise InputError("A correction's operations have first derivatives only.")


def differentiable(eig: Callable[[np.ndarray], Decomposition], matrix: Any) -> Decomposition:
    """To first order, dA changes e by the diagonal of D = W dA U, U by U C and W by -C W, with C = D / (e' - e)."""
    xp, shapes = array_namespace(matrix), [tuple(matrix.shape[:1]), tuple(matrix.shape), tuple(matrix.shape)]

    def plain(matrix: Any) -> Decomposition:
        return from_host(eig, shapes, matrix)

    def parted(matrix: Any) -> Decomposition:
        return from_host(lambda x: _parted(*eig(x), np.finfo(x.dtype).eps), shapes, matrix)

    def reciprocal_gaps(e: Any) -> Any:
        ones = xp.diag(xp.ones_like(e))
        return (1 - ones) / (e - e[:, None] + ones)

    if is_jax_array(matrix):
        import jax

        def rule(primals: tuple, tangents: tuple) -> tuple[Decomposition, Decomposition]:
            e, U, W = again(*primals)
            D = W @ tangents[0] @ U
            C = D * reciprocal_gaps(e)
            return (e, U, W), (xp.diag(D), U @ C, -C @ W)

        first, again = jax.custom_jvp(plain), jax.custom_jvp(parted)
        first.defjvp(rule)
        again.defjvp(rule)
        return first(matrix)
    if not is_torch_array(matrix):
        return plain(matrix)
    import torch

    class Eig(torch.autograd.Function):
        @staticmethod
        def forward(value: Any) -> Decomposition:
            return parted(value) if matrix.requires_grad else plain(value)

        @staticmethod
        def setup_context(context: Any, _: Any, results: Decomposition) -> None:
            context.save_for_backward(*results)

        @staticmethod
        def backward(context: Any, *cotangents: Any) -> Any:
            (e, U, W), (e_bar, U_bar, W_bar) = context.saved_tensors, cotangents
            return W.mH @ (xp.diag(e_bar) + (U.mH @ U_bar - W_bar @ W.mH) * reciprocal_gaps(e).conj()) @ U.mH

    return Eig.apply(matrix)


def _parted(values: np.ndarray, vectors: np.ndarray, inverse: np.ndarray, eps: Any) -> Decomposition:
    """Equal values are moved apart, so that the chain rule's quotients of differences keep half of their digits."""
    order = np.argsort(values.real)
    steps = np.sqrt(eps) * abs(values).max(initial=0) * np.arange(len(values))
    below = values.real[order] - steps
    moved = values.copy()
    moved[order] += np.maximum.accumulate(below) - below
    return moved, vectors, inverse
