"""The tensor-expression language."""

from .algebra import P, coefficient, substitute, variation
from .definitions import Definition, Intermediate, Operation, Stream
from .expressions import Expression, Tensor
from .kernel import Kernel
from .method import Diagram, Method
from .spaces import Index, Space
from .symbolic import from_sympy, to_sympy

__all__ = [
    "Definition",
    "Diagram",
    "Expression",
    "Index",
    "Intermediate",
    "Kernel",
    "Method",
    "Operation",
    "P",
    "Space",
    "Stream",
    "Tensor",
    "coefficient",
    "from_sympy",
    "substitute",
    "to_sympy",
    "variation",
]
