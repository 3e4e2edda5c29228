"""The tensor-expression language."""

from .algebra import coefficient, substitute, variation
from .correction import Correction
from .definitions import Definition, Intermediate, Operation, Stream
from .einsum import from_einsum
from .expressions import Expression, Tensor, elementwise
from .function import parameter
from .kernel import Kernel
from .method import Diagram, Method
from .numpy_code import from_numpy
from .pdaggerq import from_pdaggerq
from .permutation import P
from .solve import Solve
from .spaces import Index, Space
from .symbolic import from_sympy, to_sympy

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
