"""Tensors in LaTeX as papers set them: amplitudes with holes below and particles above, and Greek names as letters."""

import re
from collections.abc import Mapping, Sequence

from mpccgen.dsl import Index, Space, Tensor
from mpccgen.dsl.terms import Factor

Symbols = Mapping[Tensor, str]  # templates, in which #1, #2, ... stand for the indices
GREEK = [
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda", "mu"),
    *("nu", "xi", "", "pi", "rho", "", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega"),
]  # in Unicode's order
CAPITALS = ["Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"]
ACCENTS = {"bar": r"\bar", "adjoint": r"\overline", "dot": r"\dot"}  # by the suffix that vjp or jvp gives a name


def typeset(factor: Factor, symbols: Symbols) -> str:
    tensor, indices = factor
    if tensor in symbols:
        return re.sub(r"(?:#\d)+", lambda run: listed([indices[int(n) - 1] for n in run[0][1::2]]), symbols[tensor])
    holes, particles, fitting = ([x for x, axis in zip(indices, tensor.spaces) if _kind(axis) == k] for k in "iaQ")
    stem = re.sub(rf"(?<=.)_{''.join(axis.size for axis in tensor.spaces)}(?=_|$)", "", tensor.name)  # a block's suffix
    is_sorted = list(indices) in (holes + particles, particles + holes)
    if stem == tensor.name and is_sorted and holes and particles and abs(len(holes) - len(particles)) < 2:
        stem = re.sub(rf"^([A-Za-z]+){max(len(holes), len(particles))}(?=_|$)", r"\1", stem)
        return f"{name(stem)}_{{{listed(holes)}}}^{{{listed(particles)}}}"
    if len(indices) > 1 and fitting == [indices[0]]:
        return f"{name(stem)}^{{{listed(fitting)}}}_{{{listed(indices[1:])}}}"
    return f"{name(stem)}_{{{listed(indices)}}}" if indices else name(tensor.name)


def name(text: str) -> str:
    """Of a tensor or a size. It can take indices."""
    stem, _, suffix = text.rpartition("_")
    if stem and suffix in ACCENTS:
        accent = r"\overline" if suffix == "bar" and len(stem) > 1 else ACCENTS[suffix]
        return f"{accent}{{{name(stem)}}}"
    if text in GREEK or text in CAPITALS:
        return rf"{{\{text}}}"
    return text if len(text) == 1 and text != "_" else r"\mathit{" + text.replace("_", r"\_") + "}"


def listed(indices: Sequence[Index]) -> str:
    def one(text: str) -> str:
        numbered = re.fullmatch(r"([A-Za-z]+)_?(\d+)", text)
        return f"{name(numbered[1])}_{{{numbered[2]}}}" if numbered else name(text)

    written = [one(index.name) for index in indices]
    return ("," if any(r"\mathit" in x for x in written) else "").join(written)


def _kind(space: Space) -> str:
    """Its first letter, which by custom is i for holes, a for particles and Q for fitting functions."""
    return space.root.letters[:1]
