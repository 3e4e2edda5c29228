"""Wrong declarations, the canonical form, and the algebra."""

import pickle
import random
import re
import subprocess
import sys
from fractions import Fraction
from itertools import pairwise, permutations, repeat

import pytest
from mpccgen.equations import O_F, O, Solve, V, a, b, c, ccsd, d, eps, g, i, j, k, l, mp2, mpcc, t1, t2, u
from random_kernels import GIVEN, SHAPES, indices_of, random_sum

from mpccgen.dsl import Definition, Diagram, Intermediate, Kernel, P, Space, Stream, Tensor, substitute, variation
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.definitions import bind
from mpccgen.dsl.terms import MAX_OPERANDS, Expression, fresh
from mpccgen.emit import source
from mpccgen.errors import DeclarationError, InputError

x, y = Tensor("x", (O, O)), Tensor("y", (O, O))
(I,) = O_F.indices("I")


def chain(length):
    indices = O.indices(" ".join(f"i{n}" for n in range(length + 1)))
    product = 1
    for first, second in pairwise(indices):
        product = x[first, second] * product
    return product


def product_of_sums():
    return sum([x[i, j]] * 200) * sum([x[j, k]] * 200)


WRONG = {
    "x[i,k] x[k,j] y[k,l], the index k is used 3 times": lambda: x[i, k] * x[k, j] * y[k, l],
    "t1[j,a] has the open indices (a, j), but t1[i,a] has (a, i)": lambda: t1[i, a] + t1[j, a],
    "t1[I,a] has the open indices": lambda: t1[i, a] + t1[I, a],
    "t1[a,i]: a runs over V, but that axis is over O": lambda: t1[a, i],
    "t2[i,a]: t2 takes 4 indices": lambda: t2[i, a],
    "t1['i',a]: 'i' is not an index": lambda: t1["i", a],
    "t2 needs its indices": lambda: t1[i, a] * t2,
    "give the fraction as text": lambda: t1[i, a] * (1 / 3),
    "'half' is not a coefficient": lambda: t1[i, a] * "half",
    "nan is not a coefficient": lambda: t1[i, a] * float("nan"),
    "Cannot divide t1[i,a] by 0": lambda: t1[i, a] / 0,
    "Cannot add 1 to t1[i,a]": lambda: t1[i, a] + 1,
    f"has over {MAX_OPERANDS} operands": lambda: chain(MAX_OPERANDS + 1),
    "A product of sums has over": product_of_sums,
    "P(t1[i,a]) needs two open indices a space": lambda: P(t1[i, a]),
    "P takes tensors with their indices": lambda: P(t2),
    "'a b' cannot name a tensor": lambda: Tensor("a b", (O,)),
    "must be a tuple of spaces": lambda: Tensor("z", O),
    "is not a permutation": lambda: Tensor("z", (O, O), [(0, 0)]),
    "exchanges axes of different spaces": lambda: Tensor("z", (O, V), [(1, 0)]),
    "contradict each other": lambda: Tensor("z", (O, O), [(1, 0)], [(1, 0)]),
    "overlap, so they have no union": lambda: O + O_F,
    "cannot name a size": lambda: Space("S", "n+1"),
    "but it must give x[i,j]": lambda: Definition(x[i, j], y[i, k]),
    "must span its tensor": lambda: Definition(x[I, j], y[I, j]),
    "must be a single tensor": lambda: Definition(2 * x[i, j], y[i, j]),
    "lacks the symmetry": lambda: Definition(u[i, j, a, b], x[i, k] * t2[k, j, a, b]),
    "takes vectors over its indices": lambda: Intermediate(x[i, j], y[i, j], denominator=[(1, y[i, j])]),
    "streamed over distinct indices of its own": lambda: Stream(x[i, j], over=[k]),
    "is it circular": lambda: substitute(x[i, j], Definition(x[i, j], x[i, k] * y[k, j])),
    "lack a typical size": lambda: source(Kernel("f", [x[i, j]], [Definition(x[i, j], y[i, j])], {})),
    "A diagram is Diagram(name, expression)": lambda: Diagram(t1[i, a], "name"),
    "The title of 'new' must be text": lambda: Diagram("new", t1[i, a], title=1),
    "'new', x[i,j], has the open indices (i, j)": lambda: mpcc.add(Diagram("new", x[i, j])),
    "has a diagram 'A' already": lambda: mpcc.add(Diagram("A", t1[i, a])),
    "symmetrise it": lambda: mpcc.add(Diagram("new", u[i, k, a, c] * g[k, c, b, j])),
    "'fock' cannot be pruned": lambda: mpcc.prune("fock"),
    "ccsd has no environment": lambda: ccsd.prune("A"),
    "Give each diagram by its name": lambda: mpcc.prune(["A", "B"]),
    "is defined already": lambda: mpcc.define(Definition(x[i, j], y[i, j])).define(Definition(x[k, l], y[l, k])),
    "no open index": lambda: mpcc.with_energy(t1[i, a]),
    "A method's name must be text": lambda: mpcc.named(None),
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_declaration_fails_where_it_is_written(message):
    with pytest.raises(DeclarationError, match=re.escape(message)):
        WRONG[message]()


def test_a_misspelt_diagram_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'EPV'"):
        mpcc.prune("epw")


def test_coefficients_are_exact():
    halves = [t1[i, a] / 2, t1[i, a] * "1/2", 0.5 * t1[i, a], t1[i, a] * Fraction(1, 2)]
    assert {repr(half) for half in halves} == {"1/2 t1[i,a]"}
    assert not substitute(0.1 * t1[i, a] + 0.2 * t1[i, a] - 0.3 * t1[i, a]).terms


@pytest.mark.parametrize("seed", range(40))
def test_the_canonical_form_ignores_order_names_and_symmetries(seed):
    rng = random.Random(seed)
    expression = random_sum(rng, GIVEN, indices_of(rng.choice(SHAPES)))

    def respelt(term):
        images = [rng.choice(factor.images()) for factor in rng.sample(term.factors, len(term.factors))]
        term = term._replace(factors=tuple(image for image, _ in images)).times((-1) ** sum(s < 0 for _, s in images))
        return term.rename({index: fresh(index.space) for index in term.uses if index not in expression.open})

    other = Expression(tuple(map(respelt, reversed(expression.terms))))
    out = sorted(expression.open, key=repr)
    assert collect(bind(other, out)) == collect(bind(expression, out))


def test_the_canonical_form_keeps_different_terms_apart():
    direct, exchange = (t2[i, k, a, c] * integral * t2[j, l, b, d] for integral in (g[k, c, l, d], g[k, d, l, c]))
    assert len(substitute(direct - exchange).terms) == 2
    assert len(substitute(x[i, j] - x[j, i]).terms) == 2


def test_a_term_that_is_its_own_negative_vanishes():
    even, odd = Tensor("even", (O, O), [(1, 0)]), Tensor("odd", (O, O), antisymmetric=[(1, 0)])
    assert not substitute(even[i, j] * odd[i, j]).terms


def test_two_tensors_of_one_name_are_not_like_terms():
    assert len(substitute(x[i, j] - Tensor("x", (O, O))[i, j]).terms) == 2


def test_substitution_does_not_capture_summed_indices():
    square = substitute(y[i, k] * y[k, j], Definition(y[i, j], x[i, k] * x[k, j]))
    (m,) = O.indices("m")
    assert not substitute(square - x[i, k] * x[k, l] * x[l, m] * x[m, j]).terms


def test_variation_follows_the_product_rule():
    change = variation(x[i, k] * x[k, j], Definition(x[i, j], y[i, j]))
    assert not substitute(change - y[i, k] * x[k, j] - x[i, k] * y[k, j]).terms


def test_methods_are_values():
    pruned = mpcc.prune("EPV")
    assert "EPV" not in mpcc.pruned
    assert pruned.restore("EPV") == mpcc
    assert not substitute(2 * ccsd.scale("A", "1/2")["A"].expression - ccsd["A"].expression).terms


def test_a_method_keeps_its_shipped_tensors_in_another_process():
    own = Tensor("own", (O, V))
    method = mpcc.define(Definition(own[i, a], t1[i, a])).add(Diagram("new", own[i, a] - t1[i, a]))
    script = (
        "import pickle, sys; method = pickle.load(sys.stdin.buffer)\n"
        "from mpccgen.dsl import substitute; from mpccgen.equations import mpcc\n"
        "assert method['A'] == mpcc['A'] and not substitute(method['new'].expression, *method.definitions).terms"
    )
    subprocess.run([sys.executable, "-c", script], input=pickle.dumps(method), check=True)


def test_a_tensor_takes_its_axes_and_symmetries_from_iterators():
    space = Space("X", "x")
    assert Tensor("x", repeat(space, 3)).spaces == (space, space, space)
    assert len(Tensor("x", [space] * 3, symmetric=permutations(range(3))).group) == 6
    assert ((1, 0), -1) in Tensor("x", [space] * 2, antisymmetric=iter([(1, 0)])).group


@pytest.mark.parametrize("number", ["1e400", "1e-400", "1e999999999", 1e300, "nan", float("inf"), 1j, True, None])
def test_a_number_that_no_kernel_can_hold_is_refused(number):
    with pytest.raises(DeclarationError, match="coefficient"):
        ccsd.scale("ring", number)


def test_so_is_one_that_grows_or_stands_elsewhere():
    x = Tensor("x", (O, V))
    for declare in (
        lambda: x[i, a] * 10**5000,
        lambda: x[i, a] * "1e90" * "1e90",
        lambda: (x[i, a] * "1e90") * (x[i, a] * "1e90"),
        lambda: Solve(x[i, a], t1[i, a], [eps[a]], shift="1e400"),
        lambda: Intermediate(x[i, a], t1[i, a], denominator=[(float("nan"), eps[a])]),
        lambda: mp2.with_denominator(lambda D: D + 10**400),
    ):
        with pytest.raises(DeclarationError, match=r"1e100|finite"):
            declare()


def test_a_union_is_one_space_wherever_it_is_written():
    assert O + V is O + V is pickle.loads(pickle.dumps(O + V))
    (p,), (q,) = (O + V).indices("p"), (O + V).indices("q")
    h = Tensor("h", (O + V, O + V), [(1, 0)])
    assert not substitute(h[p, q] - h[q, p]).terms


def test_methods_are_declared_without_sympy():
    code = "import sys, mpccgen.equations.open_shell, mpccgen.dsl.digest; assert 'sympy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
