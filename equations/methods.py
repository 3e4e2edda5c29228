"""The shipped methods."""

from dataclasses import replace

from mpccgen.dsl import Method

from . import full_triples
from .corrections import second_order, triples
from .diagrams import DIAGRAMS, ENERGY
from .tensors import a, b, c, i, j, k, r1, r2, r3, t3

DCA = ("C", "D", "E", "F")  # what the distinguishable cluster approximation leaves out

ccsd = Method("ccsd", (r1[i, a], r2[i, j, a, b]), (), ENERGY, fragment="whole").add(*DIAGRAMS)
mp2 = ccsd.on("empty").named("mp2")
dcsd = ccsd.remove(*DCA).scale("EPV", "1/2").named("dcsd")
mpcc = ccsd.on("chosen").prune(*DCA).named("mpcc")
mpcc_cc2 = mpcc.everywhere("singles").named("mpcc-cc2")

ccsdt = ccsd.solve_for(t3[i, j, k, a, b, c], r3[i, j, k, a, b, c]).named("ccsdt")
# Not by `add`, whose proof that they are symmetric would delay every run. A test makes it.
ccsdt = replace(ccsdt, definitions=full_triples.INTERMEDIATES, diagrams=(*DIAGRAMS, *full_triples.DIAGRAMS))
mpccsdt = ccsdt.on("chosen").prune(*DCA).named("mpccsdt")

mpcc_2 = mpcc.correct(second_order).named("mpcc(2)")
mpcc_t = mpcc.correct(second_order, triples).named("mpcc(t)")
ccsd_t = ccsd.correct(triples).named("ccsd(t)")

lmpcc = ccsd.on("local").named("lmpcc")
lmpcc_t = lmpcc.correct(triples).named("lmpcc(t)")

METHODS = {
    method.name: method
    for method in (mpcc, mpcc_cc2, ccsd, dcsd, mp2, mpcc_2, mpcc_t, ccsd_t, ccsdt, mpccsdt, lmpcc, lmpcc_t)
}
