"""The sums of dL/dF and dL/dJ, to which one reverse kernel after another adds."""

from typing import Any

import numpy as np

from mpccgen.equations.tensors import AUX, O_F, V_F, O, V
from mpccgen.runtime.signature import Signature
from mpccgen.spin import Spin, Spun, blocks_of, blockwise
from mpccgen.storage.packed import PackedStack, lower_positions, triangle
from mpccgen.transforms.spin import with_spin

from .. import Arrays
from ..equations import BoundKernels
from ..kernels.keys import Key, Role
from ..kernels.modules import module_of
from ..plan import Plan

# The arguments that the vjp of a trace adds, each named for its space.
IDENTITIES = {f"identity_{with_spin(space, spin).name}" for space in (O, V, O_F, V_F, AUX) for spin in (None, *Spin)}


class Cotangents:
    """Each block is a `Spun`. J_vv is packed, in memory or on disk as the plan has the integrals."""

    def __init__(self, plan: Plan) -> None:
        o, v, Q = (plan.sizes[name] for name in "ovQ")
        shapes = {"F_oo": (o, o), "F_ov": (o, v), "F_vv": (v, v), "J_oo": (Q, o, o), "J_ov": (Q, o, v)}
        self.blocks = {name: blockwise(lambda *shape: np.zeros(shape), *shape) for name, shape in shapes.items()}
        self.J_vv = blockwise(lambda n: _Sum(Q, n, plan), v) if plan.storage.with_vv else None

    def close(self) -> None:
        for own in blocks_of(self.J_vv) if self.J_vv is not None else ():
            own.stack.close()

    def add(self, kernels: BoundKernels, key: Key, /, **arguments: Any) -> Arrays:
        """Run a kernel that gives cotangents. Those of F and J are added here, and any others returned."""
        ones = identities(module_of(key).SIGNATURE, kernels.with_constants(arguments))
        results = kernels.with_constants({"J_vv_bar_out": self.J_vv, **ones})(key, **arguments)
        for name in self.blocks:
            if (found := results.pop(f"{name}_bar", None)) is not None:
                self.blocks[name] += found
        results.pop("J_vv_bar", None)
        return results

    def add_turned(self, kernels: BoundKernels, other: "Cotangents", Uo: Spun, Uv: Spun) -> None:
        """Those of other orbitals, to which the matrices lead from these."""
        self.add(other.beside(kernels), kernels.plan.key(Role.TURN_BACK), Uo=Uo, Uv=Uv)

    def slopes(self, kernels: BoundKernels) -> tuple[Spun, Spun]:
        """The derivatives of L by x[p,q], when each occupied or each virtual orbital q gains x[p,q] of p."""
        results = self.beside(kernels)(Role.ORBITAL_SLOPES)
        return results["slope_oo"], results["slope_vv"]

    def beside(self, kernels: BoundKernels) -> BoundKernels:
        """The kernels, with these as their arguments dF and dJ."""
        blocks = kernels.plan.narrowed({f"d{name}": x for name, x in self.blocks.items()})
        return kernels.with_constants(blocks | {"dJ_vv": blockwise(lambda own: own.stack, self.J_vv)})

    @property
    def spins(self) -> list[dict[str, Any]]:
        """Each spin's blocks. They serve until this object is closed."""
        stacks = blockwise(lambda own: own and own.stack, self.J_vv)
        return blocks_of(blockwise(lambda *own: dict(zip([*self.blocks, "J_vv"], own)), *self.blocks.values(), stacks))


def identities(signature: Signature, kernels: BoundKernels) -> Arrays:
    """The identity matrices that the vjp of a trace takes."""
    if not (lacking := IDENTITIES & signature.arguments.keys()):
        return {}
    sizes = {**kernels.plan.sizes, **{name: kernels.constants[f"n_{name}"] for name in "IA"}}
    lengths = dict(zip(signature.sizes, signature.sizes_in(sizes)))
    return {name: np.eye(lengths[signature.arguments[name][0]]) for name in lacking}


class _Sum:
    """The destination of a streamed result, which adds each tile of symmetric matrices to a packed stack."""

    def __init__(self, count: int, n: int, plan: Plan) -> None:
        self.stack = PackedStack(count, n, plan.dtype, plan.storage.spill)
        self.shape, self.dtype, self._lower = self.stack.shape, plan.dtype, lower_positions(n)
        zeros = np.zeros((1, triangle(n)), plan.dtype)
        for row in range(count):
            self.stack.write(row, 0, zeros)

    def __setitem__(self, rows: slice, tile: np.ndarray) -> None:
        triangles = tile.reshape(len(tile), -1).take(self._lower, axis=1)
        self.stack.write(rows.start, 0, self.stack.read(rows.start, rows.stop) + triangles)
