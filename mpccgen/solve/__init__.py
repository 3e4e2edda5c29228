"""Problem + Method + budget -> Solution. It knows no chemistry, and every large contraction is a generated kernel."""

from collections.abc import Callable

from mpccgen.spin import Spun

Arrays = dict[str, Spun]  # an open shell's have a block for each spin, or pair of spins
Kernels = Callable[..., Arrays]  # from a role and named arguments to the results of that role's kernel
