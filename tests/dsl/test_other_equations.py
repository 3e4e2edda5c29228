"""Equations that have nothing to do with MPCC, over spaces of their own."""

import subprocess
import sys

import numpy as np
import pytest

from mpccgen.compiler import interpret
from mpccgen.compiler.interpreter import random_arguments
from mpccgen.dsl import Definition, Intermediate, Kernel, P, Space, Tensor
from mpccgen.emit import load, source
from mpccgen.errors import InputError

H, U, X = Space("hole", "h", "ijkl"), Space("particle", "p", "abcd"), Space("fit", "x", "PQ")
ACTIVE = Space("active", "m", "ABCD", within=U)
i, j, k, l = H.indices("i j k l")
a, b, c, d = U.indices("a b c d")
A, B, C = ACTIVE.indices("A B C")
(Q,) = X.indices("Q")
PAIR = [(1, 0, 3, 2)]
t, new, v = (Tensor(name, (H, H, U, U), PAIR) for name in ("t", "new", "v"))
L, eo, ev, energy = Tensor("L", (X, H, U)), Tensor("eo", (H,)), Tensor("ev", (U,)), Tensor("energy")
SIZES = {"h": 3, "p": 5, "x": 4, "m": 2}
TYPICAL = {"h": 10, "p": 80, "x": 200, "m": 12}


@pytest.fixture(scope="module")
def ring_ccd():
    rings = v[i, j, a, b] + 2 * P(v[i, k, a, c] * t[k, j, c, b]) + 4 * t[i, k, a, c] * v[k, l, c, d] * t[l, j, d, b]
    declarations = [
        Definition(v[i, j, a, b], L[Q, i, a] * L[Q, j, b]),
        Intermediate(new[i, j, a, b], rings, denominator=[(1, eo[i]), (1, eo[j]), (-1, ev[a]), (-1, ev[b])]),
        Definition(energy[()], 2 * v[i, j, a, b] * t[i, j, a, b]),
    ]
    return Kernel("step", [new[i, j, a, b], energy[()]], declarations, TYPICAL, summary='Say "\\N" <b>\n"""')


@pytest.fixture
def arrays():
    return random_arguments([t, L], SIZES, np.random.default_rng(0)) | {"eo": -np.arange(1, 4), "ev": np.arange(1, 6)}


def test_direct_ring_ccd_agrees_with_the_interpreter(ring_ccd, arrays):
    for have, want in zip(load(ring_ccd).step(**arrays), interpret(ring_ccd, arrays, SIZES), strict=True):
        np.testing.assert_allclose(have, want, atol=1e-13)


def test_direct_ring_ccd_converges_to_the_plasmon_formula(ring_ccd, arrays):
    step, amplitudes = load(ring_ccd).step, 0 * arrays["t"]
    for _ in range(60):
        amplitudes, found = step(**arrays | {"t": amplitudes})
    gaps, factors = (arrays["ev"] - arrays["eo"][:, None]).ravel(), arrays["L"].reshape(SIZES["x"], -1)
    coupling = 2 * factors.T @ factors
    squares = np.linalg.eigvalsh(np.diag(gaps**2.0) + 2 * np.sqrt(np.outer(gaps, gaps)) * coupling)
    assert found == pytest.approx((np.sqrt(squares).sum() - gaps.sum() - coupling.trace()) / 2, abs=1e-10)


def test_a_six_index_tensor_agrees_with_the_interpreter():
    triples = Tensor("triples", (H, H, H, U, U, U), [(1, 0, 2, 4, 3, 5), (0, 2, 1, 3, 5, 4)])
    w, grown = Tensor("w", (U, U, U, H)), Tensor("grown", (H, H, H, U, U, U))
    declarations = [
        Intermediate(grown[i, j, k, a, b, c], w[b, d, c, k] * t[i, j, a, d] - triples[i, j, k, b, a, c] / 3),
        Definition(new[i, j, a, b], P(grown[i, j, k, a, C, c] * w[b, C, c, k])),
        Definition(energy[()], grown[i, j, k, a, b, c] * triples[i, j, k, a, b, c]),
    ]
    kernel = Kernel("triples_step", [grown[i, j, k, A, B, C], new[i, j, a, b], energy[()]], declarations, TYPICAL)
    arrays = random_arguments([triples, w, t], SIZES, np.random.default_rng(1))
    found = load(kernel).triples_step(**arrays, n_m=SIZES["m"])
    for have, want in zip(found, interpret(kernel, arrays, SIZES), strict=True):
        np.testing.assert_allclose(have, want, atol=1e-13)
    whole = np.einsum("bdck,ijad->ijkabc", arrays["w"], arrays["t"]) - arrays["triples"].swapaxes(3, 4) / 3
    np.testing.assert_allclose(found[0], whole[..., :2, :2, :2], atol=1e-13)


def test_a_module_on_disk_needs_no_compiler(ring_ccd, tmp_path):
    (tmp_path / "rings.py").write_text(source(ring_ccd), encoding="utf-8")
    script = (
        "import sys, rings\n"
        "assert not {'sympy', 'opt_einsum', 'jinja2', 'pyscf'} & set(sys.modules)\n"
        f"assert rings.__doc__.startswith({ring_ccd.summary!r})"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("name", ["t", "L", "eo"])
def test_a_wrong_shape_names_its_argument(ring_ccd, arrays, name):
    step = load(ring_ccd).step
    for wrong in (arrays[name][..., :-1], arrays[name][None], "text"):
        with pytest.raises(InputError, match=rf"\b{name}\b"):
            step(**arrays | {name: wrong})
