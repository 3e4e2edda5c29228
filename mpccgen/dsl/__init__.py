"""The tensor-expression language."""

from typing import Any

from .algebra import coefficient, substitute, variation
from .correction import Correction
from .definitions import Definition, Intermediate, Operation, Stream
from .einsum import from_einsum
from .expressions import elementwise
from .function import parameter
from .kernel import Kernel
from .method import Diagram, Method
from .numpy_code import from_numpy
from .pdaggerq import from_pdaggerq
from .permutation import P
from .solve import Solve
from .spaces import Index, Space
from .terms import Expression, Tensor

__all__ = [
    "Correction",
    "Definition",
    "Diagram",
    "Expression",
    "Index",
    "Intermediate",
    "Kernel",
    "Method",
    "Operation",
    "P",
    "Solve",
    "Space",
    "Stream",
    "Tensor",
    "coefficient",
    "elementwise",
    "from_einsum",
    "from_numpy",
    "from_pdaggerq",
    "from_sympy",
    "parameter",
    "substitute",
    "to_sympy",
    "variation",
]


def __getattr__(name: str) -> Any:
    """SymPy takes half a second to import, so its converters load on first use."""
    if name not in ("from_sympy", "to_sympy"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import symbolic

    return getattr(symbolic, name)
