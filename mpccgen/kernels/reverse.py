"""The vjp of one of the calculation's kernels, for either kind of shell."""

from dataclasses import replace

from mpccgen.dsl import Kernel
from mpccgen.equations.tensors import AUX, O_F, V_F, O, V
from mpccgen.spin import Spin, SpinBlock
from mpccgen.transforms import vjp
from mpccgen.transforms.dependence import Equations
from mpccgen.transforms.spin import Unrestricted, with_spin

from .keys import Key, Reverse

INTEGRALS = ("F_oo", "F_ov", "F_vv", "J_oo", "J_ov", "J_vv", "eps_o", "eps_v")
# The arguments that the vjp of a trace adds, each named for its space.
IDENTITIES = frozenset(
    f"identity_{with_spin(space, spin).name}" for space in (O, V, O_F, V_F, AUX) for spin in (None, *Spin)
)


def reversed_kernel(kernel: Kernel, key: Key) -> Kernel:
    """A spin block of x has the cotangent of x for its spins, so callers use the closed shell's names."""
    assert key.reverse
    amplitudes = ("t1", key.low_level.unknown if key.low_level else "t2")
    varying = {Reverse.AMPLITUDES: amplitudes, Reverse.INTEGRALS: INTEGRALS}.get(key.reverse, (*amplitudes, *INTEGRALS))
    blocks = kernel.blocks if isinstance(kernel, Unrestricted) else {}
    parts = Equations(kernel).arguments
    arguments = [part.tensor for part in parts if blocks.get(part.name, part).name in varying]
    derived = vjp(kernel, list(dict.fromkeys(arguments)), staged=key.reverse is Reverse.AMPLITUDES)
    if not isinstance(derived, Unrestricted):
        return derived
    cotangents = {f"{own}_bar": SpinBlock(f"{name}_bar", spins) for own, (name, spins) in blocks.items()}
    return replace(derived, blocks={**blocks, **cotangents})
