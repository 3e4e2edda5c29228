"""What the kernel of a key computes. Only a compilation loads this."""

from collections.abc import Callable
from dataclasses import replace

from mpccgen.dsl import Kernel
from mpccgen.equations import basis_change, corrected, derivatives, first_order, kernels, ladder
from mpccgen.equations.embedding import environment_operator, further_unknowns
from mpccgen.equations.excited import excited_kernel
from mpccgen.equations.local import local_kernel
from mpccgen.equations.low_level import with_denominator
from mpccgen.equations.methods import mpcc_t
from mpccgen.equations.open_shell import with_spins
from mpccgen.equations.screening import screened_blocks
from mpccgen.equations.spin_free import purified
from mpccgen.spin import SpinBlock
from mpccgen.transforms import vjp
from mpccgen.transforms.dependence import Equations
from mpccgen.transforms.spin import Unrestricted

from .keys import OF_A_METHOD, Form, Key, Lift, Reverse, Role

INTEGRALS = ("F_oo", "F_ov", "F_vv", "J_oo", "J_ov", "J_vv", "eps_o", "eps_v")
COMMON: dict[Role, Callable[[], Kernel]] = {
    Role.MP2_ENERGY: first_order.mp2_energy,
    Role.PAIR_DENSITY: first_order.pair_density,
    Role.FRAGMENT_DRIVER: kernels.fragment_driver,
    Role.MICRO_RESIDUAL: kernels.micro_residual,
    Role.MICRO_LINEAR: kernels.micro_linear,
    Role.RESCREEN: kernels.rescreen,
    Role.LOW_LEVEL_CHANGE: kernels.low_level_change,
    Role.SINGLES_RESPONSE: kernels.singles_response,
    Role.ENERGY_CORRECTION: kernels.energy_correction,
    Role.BOUNDARY_RESIDUAL: kernels.boundary_residual,
    Role.ROTATE: basis_change.rotate,
    Role.MP2_LAGRANGIAN: derivatives.mp2_lagrangian,
    Role.ORBITAL_SLOPES: derivatives.orbital_slopes,
    Role.TURN_BACK: derivatives.turn_back,
    Role.AXIS_OVERLAPS: basis_change.axis_overlaps,
    Role.LADDER: ladder.ladder,
    Role.LADDER_INTEGRALS: ladder.ladder_integrals,
}


def declaration(key: Key) -> Kernel:
    kernel = _closed_shell(key)
    further = further_unknowns(key.method) if key.method and not key.method.is_direct else []
    if key.spin:
        physical = [x.factor.tensor for pair in further for x in pair if len(x.open) > 4]
        kernel = with_spins(kernel, antisymmetrised=key.spin is Lift.ANTISYMMETRIC, also=physical)
    elif further and key.role in OF_A_METHOD:
        kernel = purified(kernel, by_holes=not key.reverse)
    return _reversed(kernel, key) if key.reverse else kernel


def _closed_shell(key: Key) -> Kernel:
    if key.role is Role.ROTATE:
        return basis_change.rotate(key.rank)
    if key.role in COMMON:
        return COMMON[key.role]()
    if key.part and key.role is Role.EXCITED:
        return excited_kernel(key.part, key.method, key.ladder_apart)
    if key.part:
        return local_kernel(key.part, key.method)
    if key.role is Role.CORRECTION:
        method = key.method or mpcc_t
        correction = next(each for each in method.corrections if each.name == key.correction)
        return corrected.correction(method, correction, brillouin=key.brillouin)
    if key.role is Role.ALL_DOUBLES:
        every = key.low_level.doubles(key.form or Form.SPECTRAL) if key.low_level else None
        if every and key.method:
            every = with_denominator(every, key.method, environment_operator(key.method))
        return corrected.all_doubles(every)
    assert key.method and key.low_level
    method, doubles = key.method, key.low_level.doubles(key.form or Form.SPECTRAL)
    if key.role is Role.ENERGY:
        return kernels.correlation_energy(method, doubles, key.low_level.name)
    if key.role is Role.LAGRANGIAN:
        return derivatives.lagrangian(method, doubles, key.regime, strips=key.strips)
    blocks = () if key.role is Role.RESIDUAL else screened_blocks(method, complete=key.role is Role.INTERACTION)
    return kernels.residual(method, doubles, key.regime, blocks, ladder_apart=key.ladder_apart)


def _reversed(kernel: Kernel, key: Key) -> Kernel:
    """A spin block of x has the cotangent of x for its spins, so callers use the closed shell's names."""
    assert key.reverse
    further = [own.factor.tensor.name for own, _ in further_unknowns(key.method)] if key.method else []
    amplitudes = ("t1", key.low_level.unknown if key.low_level else "t2", *further)
    varying = {Reverse.AMPLITUDES: amplitudes, Reverse.INTEGRALS: INTEGRALS}.get(key.reverse, (*amplitudes, *INTEGRALS))
    blocks = kernel.blocks if isinstance(kernel, Unrestricted) else {}
    parts = Equations(kernel).arguments
    arguments = [part.tensor for part in parts if blocks.get(part.name, part).name in varying]
    derived = vjp(kernel, list(dict.fromkeys(arguments)), staged=key.reverse is Reverse.AMPLITUDES)
    if not isinstance(derived, Unrestricted):
        return derived
    cotangents = {f"{own}_bar": SpinBlock(f"{name}_bar", spins) for own, (name, spins) in blocks.items()}
    return replace(derived, blocks={**blocks, **cotangents})
