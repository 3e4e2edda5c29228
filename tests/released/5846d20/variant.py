from mpccgen.equations import Diagram, Intermediate, O, P, Tensor, a, b, c, d, g, i, j, k, l, mpcc, t2, u

format_version = 1
shift = Tensor("shift", (O, O))
method = (
    mpcc.define(Intermediate(shift[k, j], g[k, d, l, c] * u[j, l, d, c]))
    .replace("EPV", -P(shift[k, j] * t2[i, k, a, b]))
    .add(Diagram("EPV-particle", -P(g[k, c, l, d] * u[k, l, b, d] * t2[i, j, a, c]) / 2))
    .scale("ring", "9/10")
    .everywhere("singles")
)
