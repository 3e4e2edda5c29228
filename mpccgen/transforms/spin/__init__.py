"""A closed-shell kernel's unrestricted form. Each line of each diagram gets a spin, and each closed loop loses its 2.

>>> from mpccgen.dsl import Definition, Intermediate, Kernel, Tensor
>>> from mpccgen.equations import O, V, a, c, i, k, t2, u
>>> r, F = Tensor("r", (O, V)), Tensor("F", (O, V))
>>> spin_sum = Intermediate(u[i, k, a, c], 2 * t2[i, k, a, c] - t2[i, k, c, a])
>>> kernel = Kernel("f", [r[i, a]], [spin_sum, Definition(r[i, a], u[i, k, a, c] * F[k, c])], {"o": 5, "v": 50})
>>> print(*unrestricted(kernel).declarations, sep="\\n")
u_aaaa[i,j,a,b] = t2_aa[i,j,a,b] - t2_aa[i,j,b,a]
r_a[i,a] := t2_ab[i,j,a,b] F_b[j,b] + u_aaaa[i,j,a,b] F_a[j,b]
u_bbbb[i,j,a,b] = t2_bb[i,j,a,b] - t2_bb[i,j,b,a]
r_b[i,a] := t2_ab[j,i,b,a] F_a[j,b] + u_bbbb[i,j,a,b] F_b[j,b]

Where only the antisymmetric part of a same-spin block matters, no other is kept:

>>> print(*unrestricted(kernel, antisymmetric=[t2]).declarations, sep="\\n")
r_a[i,a] := 2 t2_aa[i,j,a,b] F_a[j,b] + t2_ab[i,j,a,b] F_b[j,b]
r_b[i,a] := t2_ab[j,i,b,a] F_a[j,b] + 2 t2_bb[i,j,a,b] F_b[j,b]

lines.py traces the lines of a term, diagrams.py those of a kernel, and lifting.py gives them spins. sums.py writes the
definitions, and antisymmetry.py holds the algebra of the same-spin blocks.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from mpccgen.dsl import Definition, Kernel, Space, Tensor
from mpccgen.spin import Spin, SpinBlock, size_name

from .antisymmetry import ignores_symmetric_part
from .diagrams import Diagrams
from .lifting import Lifting
from .lifting import with_spin as with_spin  # for the package's own use


@dataclass(frozen=True, kw_only=True)
class Unrestricted(Kernel):
    """`blocks` says what each argument, result and size is a spin block of, by its name."""

    blocks: Mapping[str, SpinBlock]
    origins: Mapping[Tensor, Tensor]  # the closed shell's tensor, for each argument


def unrestricted(
    kernel: Kernel, spinless: Collection[Space] = (), antisymmetric: Collection[Tensor] = (), sign: Tensor | None = None
) -> Unrestricted:
    """Equal arguments for both spins give the closed shell's results. Every space has a spin, unless it is `spinless`.

    In an argument or a result, lines join the first half of the orbital axes to the second: t2[i,j,a,b] has (i, a) and
    (j, b). Of the `antisymmetric` tensors the same-spin blocks are antisymmetrised, or as arguments taken to be.
    The vector `sign` becomes 1 for alpha and -1 for beta, whatever the closed shell defines it as.
    """
    declarations = [d for d in kernel.declarations if not (isinstance(d, Definition) and d.head.tensor is sign)]
    lifting = Lifting(Diagrams(replace(kernel, declarations=declarations), spinless), antisymmetric, sign)
    outputs = [block for output in kernel.outputs for block in lifting.results(output.factor)]
    sizes = {size_name(size, spin): SpinBlock(size, (spin,)) for size in kernel.sizes for spin in Spin}
    return Unrestricted(
        kernel.name,
        outputs,
        lifting.sums.declarations,
        {**kernel.sizes, **{name: kernel.sizes[size.name] for name, size in sizes.items()}},
        summary=f"{kernel.summary or ''} For each spin.".strip(),
        largest=kernel.largest,
        fixed=[block for block, declared in lifting.arguments.items() if declared in kernel.fixed],
        blocks=sizes | {tensor.name: block for tensor, block in lifting.blocks.items()},
        origins=lifting.arguments,
    )


def can_be_antisymmetrised(lifted: Unrestricted, amplitudes: Tensor) -> bool:
    """Whether a kernel reads only the antisymmetric part of these amplitudes' same-spin blocks."""
    return all(
        ignores_symmetric_part(lifted, block)
        for block, origin in lifted.origins.items()
        if origin is amplitudes and set(lifted.blocks[block.name].spins) == {Spin.ALPHA}  # beta's is its mirror image
    )
