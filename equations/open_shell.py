"""What the transformation to open shells must be told of these equations. It derives all else from them."""

from dataclasses import replace

from mpccgen.dsl import Definition, Kernel, Method, Tensor
from mpccgen.transforms.spin import Unrestricted, can_be_antisymmetrised, unrestricted

from .corrected import correction
from .corrections import second_order, triples
from .dressing import density_fitting, spin_sum
from .embedding import energy, r2F, residuals, tF
from .low_level import X
from .screening import d2
from .tensors import AUX, O, V, a, b, i, j, r1, r2, t2

DOUBLES = (t2, tF, d2, X, r2, r2F)


def with_spins(kernel: Kernel, *, antisymmetrised: bool) -> Unrestricted:
    """`antisymmetrised`: the same-spin blocks of the doubles and their residuals hold their antisymmetric part only."""
    return unrestricted(kernel, [AUX], [*DOUBLES, *_doubles_among_results(kernel)] if antisymmetrised else ())


def is_antisymmetric(method: Method) -> bool:
    """Whether the method's energy depends on no other part, as that of direct-ring CCD does."""
    checks = [(_equations(method), t2)]
    if method.corrections:  # they read the diagrams unpruned
        checks.append((_equations(method.on("whole")), t2))
    for own in (each for each in method.corrections if each not in (second_order, triples)):
        kernel = correction(method, own, brillouin=False)
        rest = [d for d in kernel.declarations if not (isinstance(d, Definition) and d.head.tensor in (r1, r2))]
        checks += [(replace(kernel, declarations=rest), doubles) for doubles in (t2, r2)]
    return all(can_be_antisymmetrised(kernel, x, _doubles_among_results(kernel), [AUX]) for kernel, x in checks)


def _equations(method: Method) -> Kernel:
    """In the dressed integrals, which hold no T2."""
    outputs = [r1[i, a], r2[i, j, a, b], energy[()]]
    return Kernel("equations", outputs, [*residuals(method), spin_sum, density_fitting], {})


def _doubles_among_results(kernel: Kernel) -> list[Tensor]:
    tensors = [output.factor.tensor for output in kernel.outputs]
    return [tensor for tensor in tensors if [space.root for space in tensor.spaces] == [O, O, V, V]]
