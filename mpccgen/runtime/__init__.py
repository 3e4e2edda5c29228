"""What generated kernels call."""

from .arrays import add, contract, divide, fresh, packed, record, view
from .executor import Cost, Executor, Loop
from .signature import Signature

__all__ = ["Cost", "Executor", "Loop", "Signature", "add", "contract", "divide", "fresh", "packed", "record", "view"]
