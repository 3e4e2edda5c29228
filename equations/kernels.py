"""The kernels that the solver calls, each put together from the declarations."""

from collections.abc import Mapping, Sequence

from mpccgen.dsl import Definition, Expression, Intermediate, Kernel, Method, Stream, Tensor, substitute
from mpccgen.dsl.definitions import Declaration
from mpccgen.errors import DeclarationError

from .diagrams import driver, fock
from .dressing import HAMILTONIAN, UNDRESSED, mean_field, ring_factor
from .embedding import (
    energy,
    environment_operator,
    further_unknowns,
    on_fragment,
    own_sizes,
    r1F,
    r2F,
    residuals,
    tF,
    total,
    uF,
)
from .low_level import Doubles, Fo, Fv, corrections, dense, with_denominator
from .methods import ccsd
from .regimes import FRAGMENT, REGIMES
from .screening import (
    FRAGMENT_INTEGRALS,
    MO_F,
    by_doubles,
    by_singles,
    d1,
    d2,
    fragment_hamiltonian,
    screened_blocks,
    w,
)
from .tensors import O_F, PAIR, V_F, A, B, Fd, I, J, J_bare, Q, a, b, c, g, i, j, k, p, q, r1, r2, t1, t2, u


def residual(
    method: Method,
    doubles: Doubles,
    regime: str | None,
    blocks: Sequence[Definition] = (),
    *,
    ladder_apart: bool = False,
) -> Kernel:
    """One macro-iteration, with any `blocks` of the screened interaction. A stored T2 has no regime to choose."""
    outputs = [r1[i, a], r2[i, j, a, b]] if doubles.stored else [r1[i, a], r2[I, J, A, B], tF[I, J, A, B]]
    outputs += [block for _, block in further_unknowns(method)]
    if regime != "local":  # there the energy would take a pass over T2 of its own
        outputs.append(energy[()])
    results = "The residuals and the screened interaction" if blocks else "The residuals"
    return Kernel(
        "screen" if blocks else "residual",
        [*outputs, *(block.left for block in blocks)],
        [*_equations(method, doubles, ladder_apart=ladder_apart), ring_factor, *blocks],
        REGIMES[regime or "stored"] | own_sizes(method),
        summary=f"{results} of {method.name}, with {doubles.description}.",
    )


def residual_kernel(method: Method, sizes: Mapping[str, int] = REGIMES["stored"]) -> Kernel:
    """`residuals(...) -> r1, r2, ...` of a closed shell, from all its amplitudes, and the blocks of F and J."""
    if not isinstance(method, Method):
        raise DeclarationError(f"residual_kernel takes a method, such as ccsd, not {method!r:.60}.")
    declarations = [*_equations(method, dense()), ring_factor]
    summary = f"The residuals of {method.name}."
    outputs = [r1[i, a], r2[i, j, a, b], *(block for _, block in further_unknowns(method))]
    return Kernel("residuals", outputs, declarations, {**own_sizes(method), **sizes}, summary=summary)


def correlation_energy(method: Method, doubles: Doubles, low_level: str) -> Kernel:
    summary = f"The correlation energy of {method.name}, with the {low_level} low level."
    sizes = REGIMES["local"] | own_sizes(method)
    return Kernel("correlation_energy", [energy[()]], _equations(method, doubles), sizes, summary=summary)


def _equations(method: Method, doubles: Doubles, *, ladder_apart: bool = False) -> list[Declaration]:
    doubles = with_denominator(doubles, method, environment_operator(method))
    return [*residuals(method, doubles.first_order, ladder_apart=ladder_apart), *doubles.declarations, *HAMILTONIAN]


def fragment_driver() -> Kernel:
    S = Tensor("S", (O_F, O_F, V_F, V_F), PAIR)
    declarations = [Definition(S[I, J, A, B], on_fragment(driver)), *UNDRESSED]
    return Kernel(
        "fragment_driver", [S[I, J, A, B]], declarations, FRAGMENT, summary="The bare driver on the fragment."
    )


def in_fragment_hamiltonian() -> list[Declaration]:
    changes = [Definition(t1[i, a], d1[i, a]), Definition(t2[i, j, a, b], d2[i, j, a, b])]
    spin_sum = Intermediate(uF[I, J, A, B], 2 * d2[I, J, A, B] - d2[I, J, B, A])
    return [*changes, spin_sum, Definition(u[i, j, a, b], uF[i, j, a, b]), *fragment_hamiltonian()]


def micro_residual() -> Kernel:
    declarations = [*in_fragment_hamiltonian(), *residuals(ccsd)]
    summary = "The CCSD residuals of the amplitudes d1 and d2 in the fragment's Hamiltonian (f, w)."
    return Kernel("micro_residual", [r1[I, A], r2[I, J, A, B]], declarations, FRAGMENT, summary=summary)


def micro_linear() -> Kernel:
    """A step is small, and the next macro-iteration has its higher powers, which would double the cost here."""
    no_doubles = [Definition(x[i, j, a, b], Expression()) for x in (t2, u)]

    def first_order(residual: Expression) -> Expression:
        diagrams = total(map(on_fragment, ccsd.diagrams_of(residual)))
        return substitute(diagrams + by_singles(diagrams) + by_doubles(diagrams), *no_doubles)

    field = mean_field(lambda *indices: g[indices]).rename({p: A, q: I})
    declarations = [
        Definition(r1F[I, A], first_order(r1[i, a]) + substitute(field, Definition(t1[i, a], d1[i, a]))),
        Definition(r2F[I, J, A, B], first_order(r2[i, j, a, b])),
        *FRAGMENT_INTEGRALS,
    ]
    summary = "The CCSD residuals in the fragment's Hamiltonian (f, w), to first order in the amplitudes d1 and d2."
    return Kernel("micro_linear", [r1F[I, A], r2F[I, J, A, B]], declarations, FRAGMENT, summary=summary)


def rescreen() -> Kernel:
    blocks = screened_blocks(ccsd, Tensor("fs", (MO_F,) * 2), Tensor("ws", (MO_F,) * 4, w.symmetric))
    summary = "The fragment's Hamiltonian (f, w), screened further by the amplitudes d1 and d2."
    declarations = [*blocks, *in_fragment_hamiltonian()]
    return Kernel("rescreen", [block.left for block in blocks], declarations, FRAGMENT, summary=summary)


def low_level_change() -> Kernel:
    dX = Tensor("dX", (O_F, O_F, V_F, V_F), PAIR)
    change = by_doubles(on_fragment(fock)) + by_singles(on_fragment(driver))
    summary = "How driver + fock on the fragment, which is X, changes with the amplitudes d1 and d2."
    return Kernel(
        "low_level_change",
        [dX[I, J, A, B]],
        [Definition(dX[I, J, A, B], change), *FRAGMENT_INTEGRALS],
        FRAGMENT,
        summary=summary,
    )


def singles_response() -> Kernel:
    dt, dtF = Tensor("dt", t1.spaces), Tensor("dtF", (O_F, V_F))
    response, within = Tensor("response", t1.spaces), Tensor("within", (O_F, V_F))
    field = mean_field(lambda *indices: g[indices]).rename({p: a, q: i})
    declarations: list[Declaration] = [
        Definition(dtF[I, A], dt[I, A]),
        Definition(within[I, A], substitute(field, Definition(t1[i, a], dtF[i, a])).rename({i: I, a: A})),
        Definition(response[i, a], substitute(field, Definition(t1[i, a], dt[i, a])) - within[i, a]),
        Stream(J_bare[Q, a, b], over=[Q]),
        *UNDRESSED,
    ]
    summary = "The mean field of a step dt in the singles, without the fragment's effect on itself."
    return Kernel("singles_response", [response[i, a]], declarations, REGIMES["valence"], summary=summary)


def energy_correction() -> Kernel:
    correction = 2 * t1[i, a] * r1[i, a] + (2 * tF[I, J, A, B] - tF[I, J, B, A]) * r2F[I, J, A, B]
    summary = "The Lagrangian's term in the residuals, with the amplitudes as multipliers."
    return Kernel("energy_correction", [energy[()]], [Definition(energy[()], correction)], FRAGMENT, summary=summary)


def boundary_residual() -> Kernel:
    Ro, Rv = (Tensor(name, t2.spaces, PAIR) for name in ("Ro", "Rv"))
    declarations = [
        Definition(Fd[k, i], Fo[i, k]),
        Definition(Fd[a, c], Fv[a, c]),
        Definition(t2[i, j, a, b], corrections(a, b)),
        *(Definition(R[i, j, a, b], fock.traced) for R in (Ro, Rv)),
    ]
    summary = "The fock diagram of the boundary low level's corrections, where one index may be in the environment."
    return Kernel(
        "boundary_residual", [Ro[i, J, A, B], Rv[I, J, a, B]], declarations, REGIMES["local"], summary=summary
    )
