"""MP2: its amplitudes, its energy and its density of natural virtuals."""

from mpccgen.dsl import Definition, Expression, Intermediate, Kernel, Stream, Tensor
from mpccgen.dsl.definitions import Declaration

from . import low_level
from .diagrams import ENERGY
from .dressing import UNDRESSED
from .embedding import energy
from .regimes import REGIMES
from .tensors import O_F, PAIR, I, J, a, b, i, t1


def first_order() -> list[Declaration]:
    """MP2's amplitudes and integrals."""
    return [*low_level.spectral(shifted=False, symmetric=True), *UNDRESSED, Definition(t1[i, a], Expression())]


def mp2_energy() -> Kernel:
    declarations = [Definition(energy[()], ENERGY), *first_order()]
    return Kernel("mp2_energy", [energy[()]], declarations, REGIMES["local"], summary="The MP2 correlation energy.")


def pair_density() -> Kernel:
    """t2[I,J,a,c] u[I,J,b,c]. The sum over c is the same in the eigenvectors, where it can be streamed."""
    tau, Uo, Uv = low_level.tau, low_level.Uo, low_level.Uv
    (w, x), (p, q, r) = low_level.O_E.indices("w x"), low_level.V_E.indices("p q r")
    density, pairs = Tensor("density", (a.space, a.space)), Tensor("pairs", (O_F, O_F, p.space, p.space), PAIR)
    declarations = [
        *(declaration for declaration in first_order() if not isinstance(declaration, Stream)),
        Intermediate(pairs[I, J, p, q], Uo[I, w] * Uo[J, x] * tau[w, x, p, q]),
        Stream(tau[w, x, p, q], over=[q]),
        Stream(pairs[I, J, p, q], over=[q]),
        Definition(
            density[a, b], Uv[a, p] * Uv[b, r] * pairs[I, J, p, q] * (2 * pairs[I, J, r, q] - pairs[I, J, q, r])
        ),
    ]
    summary = "The virtual density of the fragment's occupied pairs, from MP2 amplitudes."
    return Kernel("pair_density", [density[a, b]], declarations, REGIMES["valence"], summary=summary)
