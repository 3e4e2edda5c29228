"""The kernels that the solver calls, each put together from the declarations."""

from collections.abc import Sequence

from mpccgen.dsl import Definition, Intermediate, Kernel, Method, Space, Stream, Tensor, substitute
from mpccgen.dsl.definitions import Declaration

from . import low_level
from .diagrams import driver, fock
from .dressing import HAMILTONIAN, UNDRESSED, mean_field, ring_factor
from .embedding import energy, has_first_order_environment, on_fragment, r2F, residuals, tF, uF
from .first_order import mp2_energy, pair_density
from .low_level import Doubles, Fo, Fv, corrections
from .methods import ccsd
from .regimes import FRAGMENT, REGIMES
from .screening import MO_F, by_doubles, by_singles, d1, d2, f, fragment_hamiltonian, screened_blocks, w
from .tensors import O_F, PAIR, V_F, A, B, Fd, I, J, J_bare, Q, a, b, c, g, i, j, k, p, q, r, r1, r2, s, t1, t2, u


def residual(method: Method, doubles: Doubles, regime: str, blocks: Sequence[Definition] = ()) -> Kernel:
    """One macro-iteration, with any `blocks` of the screened interaction."""
    outputs = [r1[i, a], r2[i, j, a, b]] if doubles.stored else [r1[i, a], r2[I, J, A, B], tF[I, J, A, B]]
    if regime != "local":  # there the energy would take a pass over T2 of its own
        outputs.append(energy[()])
    results = "The residuals and the screened interaction" if blocks else "The residuals"
    return Kernel(
        "screen" if blocks else "residual",
        [*outputs, *(block.left for block in blocks)],
        [*_equations(method, doubles), ring_factor, *blocks],
        REGIMES[regime],
        summary=f"{results} of {method.name}, with {doubles.description}.",
    )


def correlation_energy(method: Method, doubles: Doubles, low_level: str) -> Kernel:
    summary = f"The correlation energy of {method.name}, with the {low_level} low level."
    return Kernel("correlation_energy", [energy[()]], _equations(method, doubles), REGIMES["local"], summary=summary)


def _equations(method: Method, doubles: Doubles) -> list[Declaration]:
    return [*residuals(method, doubles.first_order), *doubles.declarations, *HAMILTONIAN]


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


def rescreen() -> Kernel:
    blocks = screened_blocks(ccsd, Tensor("fs", (MO_F,) * 2), Tensor("ws", (MO_F,) * 4, w.symmetric))
    summary = "The fragment's Hamiltonian (f, w), screened further by the amplitudes d1 and d2."
    declarations = [*blocks, *in_fragment_hamiltonian()]
    return Kernel("rescreen", [block.left for block in blocks], declarations, FRAGMENT, summary=summary)


def low_level_change() -> Kernel:
    dX = Tensor("dX", (O_F, O_F, V_F, V_F), PAIR)
    change = by_doubles(on_fragment(fock)) + by_singles(on_fragment(driver))
    integrals = [Definition(Fd[p, q], f[p, q]), Definition(g[p, q, r, s], w[p, r, q, s])]
    summary = "How driver + fock on the fragment, which is X, changes with the amplitudes d1 and d2."
    return Kernel(
        "low_level_change",
        [dX[I, J, A, B]],
        [Definition(dX[I, J, A, B], change), *integrals],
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


def basis_change(*, divided: bool) -> Kernel:
    """A four-index array with each axis rotated by a matrix of its own; if `divided`, then divided and rotated back."""
    old, new = (
        [Space(f"{kind}{x}", f"{size}{n + 1}", x) for n, x in enumerate(letters)]
        for kind, size, letters in (("old_", "m", "ijab"), ("new_", "n", "klcd"))
    )
    given, turned = ([space.nth(0) for space in spaces] for spaces in (old, new))
    x, y, z = Tensor("x", old)[tuple(given)], Tensor("y", new)[tuple(turned)], Tensor("z", old)[tuple(given)]
    U1, U2, U3, U4 = (Tensor(f"U{n + 1}", (old[n], new[n]))[given[n], turned[n]] for n in range(4))
    sizes = {space.size: size for spaces in (old, new) for space, size in zip(spaces, (15, 15, 70, 70))}
    if not divided:
        return Kernel(
            "rotate", [y], [Definition(y, x * U1 * U2 * U3 * U4)], sizes, summary="An array in other orbitals."
        )
    gaps = [(sign, Tensor(f"e{n + 1}", (new[n],))[turned[n]]) for n, sign in enumerate((-1, -1, 1, 1))]
    declarations = [Intermediate(y, x * U1 * U2 * U3 * U4, denominator=gaps), Definition(z, y * U1 * U2 * U3 * U4)]
    summary = "Doubles divided by e3 + e4 - e1 - e2 in the orthogonal eigenvectors U1 to U4 of their four axes."
    return Kernel("precondition", [z], declarations, sizes, summary=summary)


def method_kernel(method: Method, name: str) -> Kernel:
    """A method's kernel by its module's name, such as residual_exact_spectral_valence or energy_boundary.

    `screen` adds the screened interaction as the micro-iterations use it, and `interaction` the complete one.
    """
    function, level, *plan = name.split("_")
    form, regime = plan or ("spectral", "stored")
    doubles = low_level.dense() if level == "dense" else getattr(low_level, level)(form)
    if function == "energy":
        return correlation_energy(method, doubles, level)
    blocks = screened_blocks(method, complete=function == "interaction") if function != "residual" else []
    return residual(method, doubles, regime, blocks)


def kernel_names(method: Method) -> list[str]:
    """The kernels that a method runs on by default."""
    if method.fragment == "whole":
        return ["residual_dense", "screen_dense"]
    if not has_first_order_environment(method):
        return ["residual_dense"]
    plans = [f"exact_{form}_{regime}" for form in ("spectral", "laplace") for regime in ("valence", "local")]
    return [*(f"{function}_{plan}" for plan in plans for function in ("residual", "screen")), "energy_exact"]


COMMON = {
    "mp2_energy": mp2_energy,
    "pair_density": pair_density,
    "fragment_driver": fragment_driver,
    "micro_residual": micro_residual,
    "rescreen": rescreen,
    "low_level_change": low_level_change,
    "singles_response": singles_response,
    "energy_correction": energy_correction,
    "boundary_residual": boundary_residual,
    "rotate": lambda: basis_change(divided=False),
    "precondition": lambda: basis_change(divided=True),
}
