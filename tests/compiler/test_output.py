"""The emitted text, and what importing it loads."""

import os
import random
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from mpccgen.equations import kernels, low_level, mpcc

from mpccgen.dsl import Definition, Intermediate, Kernel, Space, Tensor
from mpccgen.emit import load, source
from mpccgen.errors import DeclarationError
from mpccgen.workbench.generate import shipped_folder

NAME = "residual_exact_spectral_valence"
N = Space("N", "n", "pqrs")
p, q, r = N.indices("p q r")


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("seed", ["1", "2"])
def test_the_same_bytes_under_any_hash_seed(seed):
    code = (
        "from mpccgen.emit import source; from mpccgen.equations import kernels, low_level, mpcc;"
        "print(source(kernels.residual(mpcc, low_level.exact('spectral'), 'valence'), strict=False), end='')"
    )
    assert python(code, PYTHONHASHSEED=seed) == (shipped_folder() / "mpcc" / f"{NAME}.py").read_text()


def test_the_same_bytes_in_any_order_of_the_diagrams():
    shuffled = replace(mpcc, diagrams=tuple(random.Random(0).sample(mpcc.diagrams, len(mpcc.diagrams))))
    kernel = kernels.residual(shuffled, low_level.exact("spectral"), "valence")
    assert source(kernel, strict=False) == (shipped_folder() / "mpcc" / f"{NAME}.py").read_text()


def test_importing_a_kernel_loads_only_numpy_and_the_runtime():
    loaded = python(f"import sys, mpccgen.generated.mpcc.{NAME}; print(*sys.modules)").split()
    assert not {"sympy", "opt_einsum", "jinja2", "pyscf", "scipy", "dask", "mpccgen.dsl"} & set(loaded)


def test_names_that_python_or_the_runtime_use():
    names = ("lambda", "np", "contract", "n_n", "sizes", "flops", "loops")
    *given, out = (Tensor(name, (N, N)) for name in names)
    total = sum(x[p, r] * given[0][r, q] for x in given)
    module = load(Kernel("memory", [out[p, q]], [Definition(out[p, q], total)], {"n": 5}))
    eye = np.eye(3)
    np.testing.assert_allclose(getattr(module, module.SIGNATURE.function)(*[eye] * 6), 6 * eye)


def test_circular_intermediates_and_missing_sizes_are_named():
    x, y, z = (Tensor(name, (N, N)) for name in "xyz")
    circle = [Intermediate(x[p, q], y[p, r] * z[r, q]), Intermediate(y[p, q], x[p, r] * z[r, q])]
    with pytest.raises(DeclarationError, match="circular"):
        source(Kernel("f", [x[p, q]], circle, {"n": 5}))
    with pytest.raises(DeclarationError, match="typical size for 'n'"):
        source(Kernel("f", [x[p, q]], circle[:1], {}))
