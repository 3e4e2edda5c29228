"""One calculation on a mean field: its plan, its kernels bound to integrals, and its result."""
