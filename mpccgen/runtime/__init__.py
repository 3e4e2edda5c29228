"""What generated kernels call, and the operations that they take as arguments."""

from .arrays import add, contract, divide, fresh, packed, record, view
from .eigen import eig
from .executor import Cost, Executor, Loop, threaded
from .signature import Signature

__all__ = [
    "Cost",
    "Executor",
    "Loop",
    "Signature",
    "add",
    "contract",
    "divide",
    "eig",
    "fresh",
    "packed",
    "record",
    "threaded",
    "view",
]
