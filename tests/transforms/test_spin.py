"""The unrestricted kernels against the interpreter, on small random arrays."""

from dataclasses import replace

import numpy as np
import pytest
import random_kernels
from mpccgen.equations import AUX, O, V, a, b, c, ccsd, d, dcsd, g, i, j, k, l, mpcc, mpcc_cc2, t1, t2, u
from mpccgen.equations.corrections import second_order
from mpccgen.equations.methods import METHODS
from mpccgen.equations.open_shell import is_antisymmetric, with_spins
from mpccgen.equations.tensors import r2
from radicals import variant

from mpccgen.compiler.interpreter import interpret, random_arguments
from mpccgen.dsl import Correction, Definition, Diagram, Kernel, Operation, P, Solve, Tensor, elementwise
from mpccgen.emit import load
from mpccgen.errors import DeclarationError
from mpccgen.runtime import Executor, eig
from mpccgen.runtime.ratios import root_of_ratio
from mpccgen.solve.choice import choose
from mpccgen.solve.kernels.declarations import declaration
from mpccgen.solve.kernels.keys import Form, Key, Lift, Regime, Role
from mpccgen.solve.kernels.modules import call, module_of
from mpccgen.solve.low_levels import BOUNDARY, DENSE, EXACT
from mpccgen.spin import BySpin, Spin, SpinBlock, by_spin, named_blocks
from mpccgen.transforms.spin import unrestricted

SIZES = {"o": 3, "v": 4, "I": 2, "A": 3, "Q": 2, "L": 2}
EMBEDDED = Key(Role.RESIDUAL, choose("mpcc"), EXACT, Form.SPECTRAL, Regime.VALENCE)
WHOLE = Key(Role.RESIDUAL, choose("ccsd"), DENSE)
TRIPLES, SECOND_ORDER = (Key(Role.CORRECTION, correction=name) for name in ("triples", "second_order"))
OPERATIONS = {
    "eig": eig,
    "root_of_ratio": root_of_ratio,
    "propagators": lambda *matrices: [np.stack([F / 3, F @ F / 9]) for F in matrices],
}


def name_of(key):
    return key.name


def arguments_for(lifted, sizes, seed=0):
    """With a gap and small singles, so that every Solve is well posed."""
    arrays = random_arguments(lifted.origins, sizes, np.random.default_rng(seed))
    levels = {"F_oo": -3, "F_vv": 2, "eps_o": -3, "eps_v": 2}
    for name, array in arrays.items():
        if level := levels.get(lifted.blocks[name].name):
            diagonal = level * (1.0 + np.arange(len(array)))
            array += diagonal if array.ndim == 1 else np.diag(diagonal)
    return arrays


def for_both_spins(sizes):
    return sizes | {f"{name}{spin}": size for name, size in sizes.items() for spin in Spin}


def closed_and_open(kernel, lifted, arrays, sizes=SIZES, operations=OPERATIONS):
    """Each spin block of a singlet's results, after what it should be."""

    def as_block(array, tensor):
        return sum(sign * array.transpose(axes) for axes, sign in tensor.group) / len(tensor.group)

    closed = interpret(kernel, arrays | operations, sizes)
    blocks = {x.name: as_block(arrays[lifted.blocks[x.name].name], x) for x in lifted.origins}
    results = interpret(lifted, blocks | operations, for_both_spins(sizes))
    tensors = [output.factor.tensor for output in lifted.outputs]
    names = list(dict.fromkeys(lifted.blocks[tensor.name].name for tensor in tensors))
    for tensor, result in zip(tensors, results, strict=True):
        yield as_block(closed[names.index(lifted.blocks[tensor.name].name)], tensor), result


def is_singlet_kept(kernel, *, antisymmetrised):
    general = with_spins(kernel, antisymmetrised=False)
    blocks = arguments_for(general, for_both_spins(SIZES))
    arrays = {general.blocks[name].name: x for name, x in blocks.items() if Spin.BETA not in general.blocks[name].spins}
    lifted = with_spins(kernel, antisymmetrised=True) if antisymmetrised else general
    return all(np.allclose(*pair, rtol=1e-9, atol=1e-11) for pair in closed_and_open(kernel, lifted, arrays))


@pytest.mark.parametrize(
    "key",
    [
        EMBEDDED,
        replace(EMBEDDED, method=choose("mpcc-cc2"), form=Form.LAPLACE),
        WHOLE,
        SECOND_ORDER,
        replace(TRIPLES, brillouin=False),
        Key(Role.ALL_DOUBLES, None, EXACT),
        *map(Key, (Role.MP2_ENERGY, Role.PAIR_DENSITY, Role.FRAGMENT_DRIVER, Role.MICRO_RESIDUAL, Role.MICRO_LINEAR)),
        *map(Key, (Role.LOW_LEVEL_CHANGE, Role.SINGLES_RESPONSE, Role.ENERGY_CORRECTION)),
    ],
    ids=name_of,
)
def test_equal_spins_give_the_closed_shells_results(key):
    assert is_singlet_kept(declaration(key), antisymmetrised=True)


@pytest.mark.parametrize(
    "key", [replace(EMBEDDED, role=Role.INTERACTION), TRIPLES, Key(Role.PAIR_DENSITY), Key(Role.RESCREEN)], ids=name_of
)
def test_so_they_do_with_the_symmetric_parts_kept(key):
    assert is_singlet_kept(declaration(key), antisymmetrised=False)


@pytest.mark.parametrize("seed", range(4))
def test_a_variant_is_antisymmetrised_just_when_that_keeps_a_singlet(seed):
    method = variant(seed)
    kernel = declaration(Key(Role.RESIDUAL, choose(method), DENSE))
    assert is_antisymmetric(method) == is_singlet_kept(kernel, antisymmetrised=True) == bool(seed % 2)
    assert seed % 2 or is_singlet_kept(kernel, antisymmetrised=False)


@pytest.mark.parametrize("seed", range(30))
def test_any_kernel_keeps_a_singlet(seed):
    """A random kernel's lines run anyhow, so it ends in a scalar here."""
    kernel, (_, pair, _, odd) = random_kernels.random_kernel(seed), random_kernels.GIVEN[7:]
    out, last, scalar = random_kernels.indices_of(odd.spaces), kernel.outputs[-1], Tensor("square")[()]
    declarations = [Definition(odd[out], P(pair[out], out[2:], sign=-1)), Definition(scalar, last * last)]
    kernel = replace(kernel, outputs=[scalar], declarations=[*kernel.declarations, *declarations])
    sizes = random_kernels.random_sizes(seed)
    lifted, arrays = unrestricted(kernel, [random_kernels.Z]), random_kernels.random_arrays(seed, sizes)
    ((closed, open_),) = closed_and_open(kernel, lifted, arrays, sizes, {})
    assert open_ == pytest.approx(closed, rel=1e-9, abs=1e-13)


@pytest.mark.parametrize("key", [EMBEDDED, WHOLE, SECOND_ORDER, TRIPLES, Key(Role.PAIR_DENSITY)], ids=name_of)
def test_a_compiled_kernel_takes_unequal_and_empty_blocks(key):
    key = replace(key, spin=Lift.ANTISYMMETRIC)
    lifted, module = declaration(key), module_of(key)
    for beta in ({"o": 2, "v": 5, "I": 1, "A": 2}, {"o": 0, "v": 5, "I": 0, "A": 1}, {"o": 1, "v": 0, "I": 1, "A": 0}):
        sizes = for_both_spins(SIZES) | {f"{name}{Spin.BETA}": size for name, size in beta.items()}
        arrays, given = arguments_for(lifted, sizes), {f"n_{x}": by_spin([SIZES[x], beta[x]]) for x in beta}
        for name, array in arrays.items():
            block = module.SIGNATURE.blocks.get(name, SpinBlock(name, ()))
            given.setdefault(block.name, BySpin({})).blocks[block.spins] = array
        results = call(module, **given, **OPERATIONS, executor=Executor(threads=1, edge=2))
        found = {own: x for name, value in results.items() for own, x in named_blocks(name, value).items()}
        for output, wanted in zip(lifted.outputs, interpret(lifted, arrays | OPERATIONS, sizes), strict=True):
            np.testing.assert_allclose(found[output.factor.tensor.name], wanted, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(("key", "ceiling"), [(EMBEDDED, 3.8), (WHOLE, 3.8), (SECOND_ORDER, 3.8), (TRIPLES, 7)])
def test_the_flops_are_a_small_multiple_of_the_closed_shells(key, ceiling):
    sizes, executor = for_both_spins({"o": 11, "v": 189, "Q": 504, "I": 11, "A": 70}), Executor(threads=2)
    closed, lifted = module_of(key), module_of(replace(key, spin=Lift.ANTISYMMETRIC))
    assert lifted.flops(sizes, executor) < ceiling * closed.flops(sizes, executor)
    assert lifted.memory(sizes, executor) < 3 * closed.memory(sizes, executor)


def test_what_depends_on_fixed_arguments_is_still_prepared_once():
    x, y, F = Tensor("x", (O, V)), Tensor("y", (O, V)), Tensor("F", (V, V))
    step = Definition(y[i, a], x[i, c] * F[c, b] * F[b, a])
    module = load(unrestricted(Kernel("f", [y[i, a]], [step], {"o": 50, "v": 50}, fixed=[F])))
    assert module.PREPARE_SIGNATURE.blocks["F_b"] == SpinBlock("F", (Spin.BETA,))
    assert module.SIGNATURE.blocks["y_a"] == SpinBlock("y", (Spin.ALPHA,))


def test_which_methods_are_antisymmetrised():
    assert all(map(is_antisymmetric, (dcsd, mpcc_cc2, METHODS["mpcc(t)"])))
    assert not is_antisymmetric(mpcc.prune("B"))
    assert not is_antisymmetric(ccsd.remove("PHL", "B", "C", "D", "E", "F", "EPV", "PPL", "HHL"))  # the direct rings
    assert not is_antisymmetric(ccsd.with_energy(2 * g[i, a, j, b] * t2[i, j, a, b]).direct())
    lagrangian, direct = u[i, j, a, b] * r2[i, j, a, b], t2[i, j, a, b] * r2[i, j, a, b]
    assert is_antisymmetric(ccsd.correct(second_order, Correction("own", lagrangian)))
    assert not is_antisymmetric(ccsd.correct(Correction("own", direct)).direct())


def test_a_method_with_a_solve_and_an_elementwise_product_keeps_a_singlet():
    x, F = Tensor("x", t2.spaces, t2.symmetric), Tensor("F2", (V, V))
    solve = Solve(x[i, j, a, b], u[i, j, a, b], [F[a, c], F[b, c]], shift=t1[k, c] * t1[k, c])
    squared = elementwise(t2[i, j, a, b], t2[i, j, a, b]) * (x[k, l, c, d] * g[k, c, l, d])
    method = ccsd.remove(*(each.name for each in ccsd.diagrams[2:-2])).define(solve).add(Diagram("own", squared))
    assert not is_antisymmetric(method.direct())
    assert is_singlet_kept(declaration(Key(Role.RESIDUAL, choose(method), DENSE)), antisymmetrised=False)


@pytest.mark.parametrize(
    "expression", [g[a, j, b, i], P(u[i, k, a, c] * g[k, j, b, c]), elementwise(t2[i, j, a, b], t2[i, j, b, a])]
)
def test_a_diagram_that_joins_the_wrong_ends_is_refused(expression):
    with pytest.raises(DeclarationError, match=r"of slip has no spin form: it adds to r2\["):
        is_antisymmetric(ccsd.add(Diagram("slip", expression)))


def test_what_has_no_lines_is_refused():
    scalar, odd, cube = Tensor("e")[()], Tensor("odd", t2.spaces, antisymmetric=[(1, 0, 2, 3)]), Tensor("x", (O, O, V))
    for declared, cause in (
        (Definition(scalar, odd[i, j, a, b] * odd[i, j, a, b]), "symmetries breaks its electron lines"),
        (Definition(scalar, cube[i, j, a] * cube[i, j, a]), "odd number of orbitals"),
        (Operation("norm", [t1[i, a]], [scalar]), "once for each spin"),
    ):
        with pytest.raises(DeclarationError, match=cause):
            unrestricted(Kernel("f", [scalar], [declared], {}), [AUX])
    with pytest.raises(DeclarationError, match=r"boundary.* has no spin form"):
        declaration(replace(EMBEDDED, low_level=BOUNDARY, spin=Lift.ANTISYMMETRIC))
