"""What the transformation to open shells must be told of these equations. It derives all else from them."""

from collections.abc import Sequence

from mpccgen.dsl import Kernel, Method, Tensor
from mpccgen.transforms.spin import Unrestricted, can_be_antisymmetrised, unrestricted

from .ambiguity import check_one_reading, doubles_among_results, from_residuals, own_corrections
from .dressing import density_fitting, spin_sum
from .embedding import energy, r2F, residuals, tF
from .low_level import X
from .screening import d2
from .tensors import AUX, FITTED, a, b, i, j, r1, r2, spin_sign, t2

DOUBLES = (t2, tF, d2, X, r2, r2F)


def with_spins(kernel: Kernel, *, antisymmetrised: bool, also: Sequence[Tensor] = ()) -> Unrestricted:
    """`antisymmetrised`: the same-spin blocks of the doubles and their residuals hold their antisymmetric part only.

    The tensors in `also` do in any case.
    """
    antisymmetric = [*DOUBLES, *doubles_among_results(kernel)] if antisymmetrised else ()
    return unrestricted(kernel, [AUX, FITTED], [*antisymmetric, *also], spin_sign)


def is_antisymmetric(method: Method) -> bool:
    """Whether the method's energy depends on no other part, as that of direct-ring CCD does.

    A method that has no open-shell form, or more than one, is refused.
    """
    checks = [(_equations(method), t2)]
    if method.corrections:  # they read the diagrams unpruned
        checks.append((_equations(method.on("whole")), t2))
    checks += [(from_residuals(method, own), doubles) for own in own_corrections(method) for doubles in (t2, r2)]
    answer = all(
        can_be_antisymmetrised(unrestricted(kernel, [AUX], doubles_among_results(kernel), spin_sign), doubles)
        for kernel, doubles in checks
    )
    check_one_reading(method)
    return answer


def _equations(method: Method) -> Kernel:
    """In the dressed integrals, which hold no T2."""
    outputs = [r1[i, a], r2[i, j, a, b], energy[()]]
    return Kernel("equations", outputs, [*residuals(method), spin_sum, density_fitting], {})
