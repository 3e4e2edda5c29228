"""The reverse kernels' flops and tiles at a real molecule's sizes, which the small ones of other tests do not show."""

from dataclasses import replace

import pytest

from mpccgen.solve.choice import choose
from mpccgen.solve.derivatives.plan import reverse_plan
from mpccgen.solve.kernels.modules import module_of
from mpccgen.solve.planning import plan_for

BUTADIENE = {"o": 11, "v": 189, "I": 11, "A": 76, "T": 112, "Q": 504}  # in cc-pVTZ, with a frozen core


@pytest.mark.parametrize("method", ["mpcc", "mpcc(t)", "ccsd(t)"])
def test_a_gradient_costs_a_few_energies(method):
    forward = plan_for(choose(method), BUTADIENE)
    plan = reverse_plan(forward, has_cuts=True)
    assert plan.reverse_flops < 4 * replace(forward, ladder=None).flops  # the reverse pass keeps the dressed ladder
    for key, sizes in plan.passes:
        assert all(plan.executor.tile_count(loop) < 1000 for loop in module_of(key).cost_at(sizes).loops), key.name
    sketch = reverse_plan(plan_for(choose(method), BUTADIENE, sketched=True), has_cuts=True)
    assert 0.7 < sketch.reverse_flops / plan.reverse_flops < 2 and 0.8 < sketch.bytes / plan.bytes < 2
