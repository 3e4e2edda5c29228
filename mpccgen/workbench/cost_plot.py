"""Draws the cost of a method's main kernel as the molecule grows."""

from collections.abc import Sequence
from io import BytesIO
from pathlib import Path

import numpy as np

from mpccgen.emit.costs import value
from mpccgen.report.document import printable
from mpccgen.spin import blocks_of, flat_sizes

from .cost import LAYERS, Costs

GROWTHS = {"The fragment grows with the molecule": "ovIAQ", "The fragment stays as it is": "ovQ"}
FACTORS = np.geomspace(1, 10, 13)


def plot_bytes(methods: Sequence[Costs], path: str) -> bytes:
    """Each method's total, and the first one's layers. The kernel stays the one chosen for the given sizes."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    first, picture = methods[0], BytesIO()
    orbitals = FACTORS * blocks_of(first.plan.sizes["o"] + first.plan.sizes["v"])[0]
    with rc_context({"text.parse_math": False, "text.usetex": False}):  # a method's name stays text
        figure = Figure(figsize=(9, 4), layout="constrained")
        for axes, (title, growing) in zip(figure.subplots(1, 2, sharey=True), GROWTHS.items()):
            curves: list[tuple[str, np.ndarray, dict]] = [
                (printable(costs.method.name), _flops(costs, LAYERS, growing), {"color": "black", "ls": style})
                for costs, style in zip(methods, ("-", ":"))
            ]
            curves += [
                (layer, _flops(first, [layer], growing), {"lw": 1, "color": f"C{n}"}) for n, layer in enumerate(LAYERS)
            ]
            shown = [(name, flops, style) for name, flops, style in curves if flops.any()]
            lines = [axes.loglog(orbitals, flops, **style)[0] for _, flops, style in shown]
            slopes = [np.log(flops[-1] / flops[-2]) / np.log(FACTORS[1]) for _, flops, _ in shown]
            axes.legend(lines, [f"{name}, slope {n:.1f}" for (name, *_), n in zip(shown, slopes)], fontsize=8)
            axes.set(title=title, xlabel="correlated orbitals")
            axes.xaxis.set(major_formatter="{x:.0f}", minor_formatter="")
            axes.set_xticks(orbitals[::4].round())
            axes.yaxis.set(major_formatter="{x:.0e}", minor_formatter="")
        figure.supylabel("flops a call", fontsize="medium")
        figure.savefig(picture, format=Path(path).suffix.lower()[1:], dpi=150)
    return picture.getvalue()


def _flops(costs: Costs, layers: Sequence[str], growing: str) -> np.ndarray:
    polynomial = sum(map(costs.layer_polynomial, layers))
    grown = ({name: n * (x if name in growing else 1) for name, n in costs.plan.kernel_sizes.items()} for x in FACTORS)
    return np.array([value(polynomial, flat_sizes(sizes)) for sizes in grown], float)
