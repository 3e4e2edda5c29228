"""Other programs' equations: einsum, NumPy code, pdaggerq and SymPy's secondquant."""

import inspect
import random
import re
from itertools import product

import numpy as np
import pytest
import sympy
from spin_orbitals import HOLES, PARTICLES, O, V, ccsd, f, same, t1, t2, v, vacuum
from sympy.physics.secondquant import AntiSymmetricTensor, PermutationOperator

from mpccgen import InputError
from mpccgen.compiler import interpret
from mpccgen.compiler.interpreter import random_arguments
from mpccgen.dsl import Definition, Kernel, P, Tensor, from_einsum, from_numpy, from_pdaggerq, from_sympy

i, j, k, l = HOLES
a, b, c, d = PARTICLES
NAMED = {"f": f, "g": v, "t1": t1, "t2": t2}
r1, r2, energy = vacuum.amplitudes("r1", 1), vacuum.amplitudes("r2", 2), Tensor("energy")

TERMS = [
    ["+1.00000000000000", "<a,b||i,j>"],
    ["-1.00", "P(i,j)", "f(k,j)", "t2(a,b,i,k)"],
    ["+1.00", "P(i,j)", "P(a,b)", "<k,a||c,j>", "t2(c,b,i,k)"],
    ["+0.083333", "<l,k||c,d>", "t2(c,d,i,j)", "t2(a,b,l,k)"],
]
CODE = '''
    def residuals(t1, t2, f, g, o, v):
        """In the styles of several generators."""
        energy = 0.25 * np.einsum("ijab,ijab", g[o, o, v, v], t2, optimize=True)
        r1 = np.zeros((5, 7))
        r1 -= 0.3333333333333333 * einsum("ji,ja->ia", f[o, o], t1)
        r1 += energy * t1 / 2
        tau = np.copy(t2)
        tau += einsum(t1, (0, 1), t1, (2, 3), (0, 2, 1, 3)) * 2
        half = lib.einsum("ijcd,abcd->ijab", tau, g.vvvv)
        r2 = half - half.transpose(1, 0, 2, 3) + -np.transpose(g.vvoo, (2, 3, 0, 1))
        del tau, half
        return r1, r2
'''
RESULTS = (energy[()], r1[i, a], r2[i, j, a, b])


@pytest.mark.parametrize("subscripts", ["ijab,jb->ia", "ijab,jb", "ijab, ia -> bj", "ijab,ia->ijab", "ijab,kb->kaij"])
def test_einsum_agrees_with_numpy(subscripts):
    sizes = {"o": 2, "v": 3}
    arrays = random_arguments([t2, t1], sizes, np.random.default_rng(0))
    expression = from_einsum(subscripts, t2, t1)
    order = subscripts.partition("->")[2].strip() or "ai"
    out = tuple(sorted(expression.open, key=lambda index: order.index(index.name)))
    result = Tensor("result", [index.space for index in out])[out]
    (found,) = interpret(Kernel("f", [result], [Definition(result, expression)], sizes), arrays, sizes)
    np.testing.assert_allclose(found, np.einsum(subscripts, *arrays.values()), atol=1e-14)


def test_a_letter_chooses_the_block_of_a_union():
    assert same(from_einsum("ab,ib->ia", f, t1), f[a, b] * t1[i, b])


h, dm, w = Tensor("h", (O + V, O + V)), Tensor("dm", (O + V, O + V)), Tensor("w", (O + V,) * 4)
CUTS = {"o": slice(3), "v": slice(3, 7)}


def value_of(definition):
    """And the whole arrays from whose blocks it comes."""
    rng = np.random.default_rng(0)
    whole = {x.name: rng.standard_normal([7] * len(x.spaces)) for x in (h, dm, w)}
    blocks = {
        f"{name}_{''.join(sizes)}": array[tuple(map(CUTS.get, sizes))]
        for name, array in whole.items()
        for sizes in product("ov", repeat=array.ndim)
    }
    return interpret(Kernel("f", [definition.left], [definition], {}), blocks, {"o": 3, "v": 4})[0], whole


@pytest.mark.parametrize(
    "code",
    [
        "energy = einsum('ij,ij', h, dm)",
        "energy = einsum('ab,ba->', h, dm) + einsum('ii', h)",
        "x = einsum('ijkl,kl->ij', w, dm) - einsum('iajb,ab', w, dm) / 2; energy = einsum('ia,ia', x, dm)",
        "energy = einsum('ab,ab', h[o, o], dm[o, o]) * einsum('ij,ji', h[v, :], dm[:, v])",
    ],
)
def test_numpy_code_over_a_union_has_numpys_value(code):
    found, names = value_of(*from_numpy(code, [h, dm, w], energy[()]))
    exec(code, {"einsum": np.einsum} | CUTS, names)
    assert found == pytest.approx(names["energy"], rel=1e-12)


def test_the_limits_of_a_sum_choose_its_space():
    (x, y, o, n), (H, M) = sympy.symbols("i j o v", integer=True), sympy.symbols("h dm", cls=sympy.IndexedBase)
    written = sympy.Sum(H[x, y] * M[x, y], (x, 0, o + n - 1), (y, o, o + n - 1))
    found, whole = value_of(Definition(energy[()], from_sympy(written, [h, dm])))
    assert found == pytest.approx((whole["h"] * whole["dm"])[:, 3:].sum(), rel=1e-12)


def sympy_faults():
    (x, y, z, q), (H, T) = sympy.symbols("i a j x", integer=True), sympy.symbols("h t1", cls=sympy.IndexedBase)
    yield "whole space", sympy.Sum(T[x, y] ** 2, (x, 2, 4), (y, 0, 6))
    yield "whole space", sympy.Sum(T[x, y] * T[z, y] * H[x, z], (x, 0, 4), (z, 0, 2), (y, 0, 6))
    yield "No space has the size", sympy.Sum(T[x, y] * T[z, y] * H[x, z], (x, 0, z), (z, 0, 4), (y, 0, 6))
    yield "repeated indices, unlike j", sympy.Sum(T[x, y], (z, 0, 4))
    yield "no Sum runs over it", sympy.Sum(T[x, y] ** 2, (x, 0, 4))
    yield "limits in the spaces' sizes", sympy.Sum(H[x, x], (x, 0, 6))
    yield "two spaces", H[q, y] * T[q, y]


@pytest.mark.parametrize(("message", "written"), list(sympy_faults()))
def test_sympy_whose_meaning_would_change_is_refused(message, written):
    with pytest.raises(InputError, match=message):
        from_sympy(written, [h, t1])


@pytest.mark.parametrize(
    ("integral", "spaces"), [("<j,a||i,b>", (O, O, V, V)), ("<a,i||j,k>", (O, O, O, V)), ("<i,j||a,k>", (O, O, O, V))]
)
def test_an_integral_is_never_read_as_another_element(integral, spaces):
    with pytest.raises(InputError, match="but that axis is over"):
        from_pdaggerq([["+1.0", integral]], [Tensor("g", spaces)], O, V)


def test_nor_is_anything_else_with_two_readings():
    (x, y), (A, B) = sympy.symbols("i j", below_fermi=True), sympy.symbols("a b", above_fermi=True)
    for message, read in {
        "whole arrays": lambda: from_einsum("ij,ij", h, dm),
        "runs over V, and before over O_or_V": lambda: from_numpy("r1 = einsum('ab,ib->ia', f, t1)", NAMED, r1[i, a]),
        "but that axis": lambda: from_sympy(AntiSymmetricTensor("t", [y, A], [x, B]), NAMED),
        "do not commute": lambda: from_pdaggerq([["1", "P(i,j)", "P(j,k)", "<i,j||k,a>"]], NAMED, O, V),
        "more than twice": lambda: from_pdaggerq([["1", "d(i,j)", "f(i,i)", "t1(a,j)"]], NAMED, O, V),
        "Two of the tensors": lambda: from_numpy("r1 = t1", [t1, Tensor("t1", (O, V))], r1[i, a]),
    }.items():
        with pytest.raises(InputError, match=message):
            read()


def test_numpy_code():
    found = [definition.right for definition in from_numpy(CODE, NAMED, *RESULTS)]
    assert same(found[0], v[i, j, a, b] * t2[i, j, a, b] / 4)
    assert same(found[1], -f[j, i] * t1[j, a] / 3 + v[k, l, c, d] * t2[k, l, c, d] * t1[i, a] / 8)
    assert same(found[2], 2 * v[a, b, c, d] * (t2[i, j, c, d] + 2 * t1[i, c] * t1[j, d]) - v[i, j, a, b])


def test_ebccs_generated_code_is_the_derived_ccsd():
    code = inspect.getsource(pytest.importorskip("ebcc.codegen.GCCSD").update_amps)
    results = vacuum.amplitudes("t1new", 1)[i, a], vacuum.amplitudes("t2new", 2)[i, j, a, b]
    singles, doubles = from_numpy(code, [f, v, t1, t2], *results)
    assert same(singles.right, ccsd(1)) and same(doubles.right, ccsd(2))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("r1 = t1 +", "Line 1, column 10"),
        ("x = t1\n\nr1 = t1 + 2 * t9", "Line 3, column 15: Unknown tensor 't9'"),
        ("  r1 = t1 + t2", r"Line 1, column 8: Arrays with the axes \(O, V\) and"),
        ("r1 = __import__('os').getcwd()", "cannot be read"),
        ("r1 = einsum('ia,i.b->ib', t1, t1)", "Line 1, column 6: Character 5 of"),
        ("r1 = einsum('ia,ab->ib', t1, t1)", "index a runs over O, and before over V"),
        ("r1 = einsum('ia->ia', t1, out=x)", "argument out"),
        ("x = 2 * t1\nr1 = x.transpose(0, 1)\nx += t1", "Line 3, column 1: Changing x in place"),
        ("t1 += t1", "copy it first"),
        ("r1 = t1 * t1", "other arithmetic"),
        ("r1 = t1 / 0", "other arithmetic"),
        ("r1 = f.ovv", "no block of f"),
        ("r1 = 1e999 * t1", "not a coefficient"),
        ("for x in y: r1 = t1", "Only assignments"),
        ("def f():\n  r1 = 1 * t1\n  return {'r1': 0.5 * r1}", "Line 3, column 3: Results are read by name"),
        ("r1 = t2", "cannot define r1"),
        ("r = t1", "Unknown variable 'r1'"),
        ("r1 = t1" + " + t1" * 5000, "nested too deeply"),
        ("r1 = 1 * t1\n" + "r1 += r1\n" * 40, "Line 16, column 1: Written out"),
        ("x = 1e20\n" + "x *= x\n" * 40, "60 digits"),
        ("#" * 1_000_001, "at most 1000000 characters"),
        ("r1 = t1\0", "Line 1"),
    ],
    ids=lambda text: repr(text[:30]),
)
def test_bad_code_is_refused_with_its_position(code, message):
    with pytest.raises(InputError, match=message):
        from_numpy(code, NAMED, r1[i, a])


def test_pdaggerq():
    expected = v[a, b, i, j] - P(f[k, j] * t2[i, k, a, b], (i, j), sign=-1)
    expected += P(P(v[k, a, c, j] * t2[i, k, c, b], (i, j), sign=-1), (a, b), sign=-1)
    expected += v[l, k, c, d] * t2[i, j, c, d] * t2[l, k, a, b] / 12
    assert same(from_pdaggerq(TERMS, NAMED, O, V), expected)
    terms = [["+1.0", "f(i,a)", "t1(a,i)"], ["-0.25", "<j,i||a,b>", "t2(a,b,i,j)"]]
    terms += [["+0.50", "d(j,k)", "<i,j||a,b>", "t1(a,i)", "t1(b,k)"], ["+1.0", "d(i,a)", "f(i,a)"]]
    assert same(from_pdaggerq(terms, NAMED, O, V), ccsd(0))


def test_pdaggerqs_paired_permutations_and_open_deltas():
    def read(*strings):
        return from_pdaggerq([["+1.0", *strings]], NAMED | {"delta": vacuum.delta}, O, V)

    product, strings = t1[i, a] * f[j, b] * f[k, l] * t1[l, c], ("t1(a,i)", "f(j,b)", "f(k,l)", "t1(c,l)")
    assert same(read("PP2(i,a,j,b)", *strings), P(product, (i, j), (a, b)))
    assert same(read("PP3(i,a,j,b,k,c)", *strings), P(product, (i, j), (a, b)) + P(product, (i, k), (a, c)) - product)
    assert same(read("PP6(i,a,j,b,k,c)", *strings), P(product))
    assert same(read("d(i,j)", "f(a,b)"), vacuum.delta[i, j] * f[a, b])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("['+1.0', 'f(i,a)']", "list of lists"),
        (["+1.0", "f(i,a)"], "Term 1: A term is a list"),
        ([["f(i,a)"]], "Term 1, string 1"),
        ([TERMS[0], ["+1.0", "f(i,a)", "a*(i)"]], "Term 2, string 3.*fully contracted"),
        ([TERMS[0], ["+1.0", "f(i,a)"]], r"Term 2: \(a, i\) is open"),
        ([["+1.0", "t2(a,b,i)"]], "string 2.*takes 4 indices"),
        ([["+1.0", "f(i,z)"]], "'z' is not one of"),
        ([["+1.0", "P(i,a)", "f(i,a)"]], "different spaces"),
        ([["+1.0", "P(i,j)", "f(i,a)"]], "string 2.*open indices"),
        ([["+1.0", "d(i,j)"]], "give a tensor 'delta'"),
        ([["+1.0"]], "bare number"),
        ([["+1.0", *["P(i,j)"] * 18, "f(i,j)"]], "over 20000 terms"),
        ([["+1.0", "f" * 201]], "200 characters"),
    ],
)
def test_bad_terms_are_refused_with_their_position(terms, message):
    with pytest.raises(InputError, match=message):
        from_pdaggerq(terms, NAMED, O, V)


def test_sympys_tensors_deltas_and_permutations():
    I, J, K = sympy.symbols("i j k", below_fermi=True)
    A, B = sympy.symbols("a b", above_fermi=True)
    general, twin = sympy.Dummy("p"), sympy.Dummy("i", below_fermi=True)
    fock, doubles = AntiSymmetricTensor("f", [general], [J]), AntiSymmetricTensor("t", [B, A], [I, twin])
    written = PermutationOperator(I, J) * fock * sympy.KroneckerDelta(general, twin) * doubles / 2
    assert same(from_sympy(written, NAMED), P(f[k, j] * t2[i, k, b, a], (i, j), sign=-1) / 2)
    assert same(from_sympy(sympy.KroneckerDelta(I, K), [vacuum.delta]), vacuum.delta[i, k])
    with pytest.raises(InputError, match="Declare t as antisymmetric"):
        from_sympy(doubles, [f, Tensor("t", (O, O, V, V))])


def mutated(text, rng):
    """With a few of its tokens dropped, repeated or replaced."""
    tokens = re.findall(r"\w+|.", text, re.DOTALL)
    strange = [*"()[],.*/-+<>|:=\n\0é'\"\ud800", "->", "...", "1e400", "9" * 50, "0", "None", "t2", "i", "g", "P", "**"]
    for _ in range(rng.randint(1, 2)):
        place = rng.randrange(len(tokens))
        tokens[place] = rng.choice(["", tokens[place] * 2, rng.choice(tokens), rng.choice(tokens), rng.choice(strange)])
    return "".join(tokens)


def mutated_terms(rng):
    terms = [list(term) for term in TERMS]
    term = rng.choice(terms)
    place = rng.randrange(len(term))
    term[place] = mutated(term[place], rng)
    return terms


@pytest.mark.parametrize(
    "read",
    [
        lambda rng: from_einsum(mutated("i j a b,j b->i a", rng), t2, f),
        lambda rng: from_numpy(mutated(CODE, rng), NAMED, *RESULTS[:2]),
        lambda rng: from_pdaggerq(mutated_terms(rng), NAMED, O, V),
    ],
    ids=["einsum", "numpy", "pdaggerq"],
)
def test_damaged_text_is_read_or_refused_but_never_crashes(read):
    refused = 0
    for seed in range(600):
        try:
            read(random.Random(seed))
        except InputError:
            refused += 1
    assert 100 < refused < 600
