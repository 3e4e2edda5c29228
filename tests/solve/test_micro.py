"""The micro-iterations' kernel against the complete CCSD residuals."""

import numpy as np
import pytest

from mpccgen.solve.kernels.keys import Key, Role
from mpccgen.solve.kernels.modules import call, module_of
from mpccgen.solve.micro import SCREENED


@pytest.mark.parametrize(("I", "A"), [(1, 1), (2, 3), (4, 2)])
def test_the_linear_kernel_is_the_residual_to_first_order(I, A):
    rng, spans = np.random.default_rng(I), {"I": slice(I), "A": slice(I, None)}
    f, w = rng.normal(size=(I + A,) * 2), rng.normal(size=(I + A,) * 4)
    operators = {"f": f, "w": w + w.transpose(1, 0, 3, 2)}
    blocks = {name: operators[name[0]][tuple(map(spans.get, name[2:]))] for name in (*SCREENED, "f_AI", "w_AAII")}
    d1, d2 = rng.normal(size=(I, A)), rng.normal(size=(I, I, A, A))
    d2 = d2 + d2.transpose(1, 0, 3, 2)

    def residuals(role, scale):
        results = call(module_of(Key(role)), **blocks, d1=scale * d1, d2=scale * d2)
        return np.concatenate([block.ravel() for block in results.values()])

    step = 1e-6
    slope = (residuals(Role.MICRO_RESIDUAL, step) - residuals(Role.MICRO_RESIDUAL, -step)) / (2 * step)
    assert residuals(Role.MICRO_LINEAR, 1) == pytest.approx(residuals(Role.MICRO_RESIDUAL, 0) + slope, abs=1e-6)
