"""The sums of dL/dF and dL/dJ, to which one reverse kernel after another adds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpccgen.chem.gradient.densities import Densities
from mpccgen.chem.integrals.packed import PackedStack, lower_positions, triangle
from mpccgen.chem.orbitals.fragment import Fragment
from mpccgen.kernels.keys import Key
from mpccgen.kernels.modules import module_of
from mpccgen.kernels.roles import Role
from mpccgen.runtime.signature import Signature
from mpccgen.solver import Arrays
from mpccgen.spin import Spun, blocks_of, blockwise

from ..binding import BoundKernels
from ..plan import Plan


class Cotangents:
    """Each block is a `Spun`. J_vv is packed, in memory or on disk as the plan has the integrals."""

    def __init__(self, plan: Plan) -> None:
        o, v, Q = (plan.sizes[name] for name in "ovQ")
        shapes = {"F_oo": (o, o), "F_ov": (o, v), "F_vv": (v, v), "J_oo": (Q, o, o), "J_ov": (Q, o, v)}
        self.blocks = {name: blockwise(lambda *shape: np.zeros(shape), *shape) for name, shape in shapes.items()}
        self.J_vv = blockwise(lambda n: _Sum(Q, n, plan), v) if plan.storage.with_vv else None

    def __enter__(self) -> "Cotangents":
        return self

    def __exit__(self, *_: object) -> None:
        for own in blocks_of(self.J_vv) if self.J_vv is not None else ():
            own.stack.close()

    def add(self, kernels: BoundKernels, key: Key, /, **arguments: Any) -> Arrays:
        """Run a kernel that gives cotangents. Those of F and J are added here, and any others returned."""
        module = module_of(key)
        constants = {"J_vv_bar_out": self.J_vv, **identities(module.SIGNATURE, kernels, arguments)}
        results = kernels.with_constants(constants).run(module, **arguments)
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
        dtype = kernels.plan.dtype
        blocks = {f"d{name}": x.astype(dtype) if x.ndim > 2 else x for name, x in self.blocks.items()}
        return kernels.with_constants(blocks | {"dJ_vv": blockwise(lambda own: own.stack, self.J_vv)})

    def densities(self, fragment: Fragment) -> list[Densities]:
        """For each spin. They serve until this object is closed."""
        spins = fragment.spins
        stacks = [None] * len(spins) if self.J_vv is None else [own.stack for own in blocks_of(self.J_vv)]
        return [
            Densities(own, **{name: blocks_of(block)[n] for name, block in self.blocks.items()}, J_vv=stacks[n])
            for n, own in enumerate(spins)
        ]


def identities(signature: Signature, kernels: BoundKernels, given: Mapping[str, Any]) -> Arrays:
    """The identity matrices that the vjp of a trace takes. Any other argument that nobody supplies is a fault."""
    from mpccgen.kernels.reverse import IDENTITIES  # only now, since it loads the equations

    known = {**kernels.constants, **given}
    lacking = [name for name in signature.arguments if name not in known and name not in signature.blocks]
    if unknown := [name for name in lacking if name not in IDENTITIES]:
        raise TypeError(f"Nothing supplies the argument {unknown[0]} of the kernel {signature.function}.")
    if not lacking:
        return {}
    sizes = {**kernels.plan.sizes, **{name: known[f"n_{name}"] for name in "IA"}}
    lengths = dict(zip(signature.sizes, signature.sizes_in(sizes)))
    return {name: np.eye(lengths[signature.arguments[name][0]]) for name in lacking}


class _Sum:
    """The destination of a streamed result, which adds each tile of symmetric matrices to a packed stack."""

    def __init__(self, count: int, n: int, plan: Plan) -> None:
        self.stack = PackedStack(count, n, plan.dtype, plan.spill)
        self.shape, self.dtype, self._lower = self.stack.shape, plan.dtype, lower_positions(n)
        zeros = np.zeros((1, triangle(n)), plan.dtype)
        for row in range(count):
            self.stack.write(row, 0, zeros)

    def __setitem__(self, rows: slice, tile: np.ndarray) -> None:
        triangles = tile.reshape(len(tile), -1).take(self._lower, axis=1)
        self.stack.write(rows.start, 0, self.stack.read(rows.start, rows.stop) + triangles)
