"""MP2: its amplitudes, its energy and its density of natural virtuals."""

from mpccgen.dsl import Definition, Expression, Intermediate, Kernel, Stream, Tensor
from mpccgen.dsl.definitions import Declaration

from .diagrams import ENERGY, driver
from .dressing import UNDRESSED
from .embedding import energy
from .low_level import solved
from .regimes import REGIMES
from .tensors import O_F, PAIR, I, J, V, a, b, c, i, j, t1, t2


def first_order() -> list[Declaration]:
    """MP2's amplitudes and integrals."""
    return [*solved(-driver.expression, "spectral"), *UNDRESSED, Definition(t1[i, a], Expression())]


def mp2_energy() -> Kernel:
    declarations = [Definition(energy[()], ENERGY), *first_order()]
    return Kernel("mp2_energy", [energy[()]], declarations, REGIMES["local"], summary="The MP2 correlation energy.")


def pair_density() -> Kernel:
    """t2[I,J,a,c] u[I,J,b,c], streamed over the index c that it sums."""
    density, pairs = Tensor("density", (V, V)), Tensor("pairs", (O_F, O_F, V, V), PAIR)
    declarations = [
        *(declaration for declaration in first_order() if not isinstance(declaration, Stream)),
        Intermediate(pairs[I, J, a, c], t2[I, J, a, c]),
        Stream(t2[i, j, a, c], over=[c]),
        Stream(pairs[I, J, a, c], over=[c]),
        Definition(density[a, b], pairs[I, J, a, c] * (2 * pairs[I, J, b, c] - pairs[I, J, c, b])),
    ]
    summary = "The virtual density of the fragment's occupied pairs, from MP2 amplitudes."
    return Kernel("pair_density", [density[a, b]], declarations, REGIMES["valence"], summary=summary)
