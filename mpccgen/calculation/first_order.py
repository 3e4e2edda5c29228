"""MP2. On an ROHF, whose F_ov is not zero, it has first-order singles too, and is then RMP2."""

from mpccgen.kernels.roles import Role
from mpccgen.solver.diis import dot
from mpccgen.solver.fock import FockInverse
from mpccgen.spin import Spun, zeros_like

from .binding import BoundKernels


def first_order_singles(kernels: BoundKernels) -> Spun:
    F = kernels.constants
    if kernels.plan.brillouin:
        return zeros_like(F["F_ov"])
    return -FockInverse(kernels, F["F_oo"], F["F_vv"]).singles(F["F_ov"])


def mp2_energy(kernels: BoundKernels, doubles: float | None = None) -> float:
    """`doubles` is their part of it, if that is known."""
    if doubles is None:
        doubles = float(kernels(Role.MP2_ENERGY)["energy"])
    return doubles + dot(kernels.constants["F_ov"], first_order_singles(kernels))
