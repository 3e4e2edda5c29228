"""What identifies a method: today's digest, and the fingerprint in old checkpoints."""

import pickle
from dataclasses import replace

from mpccgen.equations import O_F, V_F, Definition, Diagram, Fd, Intermediate, O, P, Tensor, V, g, mpcc, t1, u
from mpccgen.equations.tensors import a, b, c, d, i, j, k, l

from mpccgen.dsl.digest import digest
from mpccgen.jobs.checkpoint.fingerprint import fingerprint
from mpccgen.solve.choice import choose, digest_of


def with_ring(k, c):
    return mpcc.add(Diagram("extra", P(u[i, k, a, c] * g[k, c, b, j]) / 4))


def with_own_tensors(sign=-1):
    eo, ev, x, y = Tensor("eo", (O,)), Tensor("ev", (V,)), Tensor("x", (O, V)), Tensor("y", (O, V))
    return mpcc.define(
        Definition(x[i, a], -t1[i, a] / 3),
        Intermediate(y[i, a], x[i, a] - 2 * Fd[a, i], denominator=[(1, ev[a]), (sign, eo[i])], stored=True),
    ).add(Diagram("own", y[i, a]))


def test_the_spelling_does_not_count():
    method = with_ring(k, c)
    respelt = mpcc.add(Diagram("other", P(g[b, j, l, d] * u[l, i, d, a]) / 4)).named("mine")
    assert digest(respelt) == digest(method)
    assert digest(replace(method, diagrams=method.diagrams[::-1])) == digest(method)
    assert digest(pickle.loads(pickle.dumps(with_own_tensors()))) == digest(with_own_tensors())


def test_all_that_changes_the_equations_counts():
    def with_tensor(symmetric):
        x = Tensor("x", (O, O), symmetric)
        return mpcc.add(Diagram("extra", x[i, k] * t1[k, a]))

    own_u = Tensor("u", u.spaces, u.symmetric)
    methods = [
        mpcc,
        with_ring(k, c),
        with_ring(*O_F.indices("k"), *V_F.indices("c")),
        mpcc.add(Diagram("extra", P(own_u[i, k, a, c] * g[k, c, b, j]) / 4)),
        with_tensor([]),
        with_tensor([(1, 0)]),
        with_own_tensors(),
        with_own_tensors(1),
        mpcc.prune("EPV"),
        mpcc.scale("EPV", 2),
        mpcc.everywhere("singles"),
        mpcc.on("whole"),
        mpcc.on("empty"),
        mpcc.with_energy(2 * mpcc.energy),
    ]
    assert len(set(map(digest, methods))) == len(methods)


def test_checkpoints_hold_these_values_so_they_never_change():
    assert digest_of(choose(drop="EPV")) == "0866bf67f0b66beae684f647f0f45060"
    x = Tensor("x", (O, V))
    choices = choose(with_own_tensors()), choose(mpcc.define(Intermediate(x[i, a], t1[i, a]))), choose(drop="EPV")
    assert [fingerprint(choice) for choice in choices] == ["0f3d45a2a97c194c", "f53b004fc2ca1fd1", "05c2cb25c861bd29"]


def test_only_a_shipped_method_has_a_shipped_name():
    choices = choose(drop="EPV"), choose(dca=False, drop=["HHL"]), choose(mpcc.scale("EPV", 2)), choose(drop="C")
    names = ["mpcc (EPV pruned)", "mpcc (C, D, E, F restored; HHL pruned)", "mpcc (changed)", "mpcc"]
    assert [choice.name for choice in choices] == names
