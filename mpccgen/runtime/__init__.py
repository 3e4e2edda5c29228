"""What generated kernels call, and the operations that they take as arguments."""

from .arrays import add, divide, fresh, packed, padded, view, zeros
from .device import on_device
from .domain import Domain
from .eigen import eig
from .executor import Cost, Executor, threaded
from .loops import TileLoop
from .packing import binomial, pack, unpack
from .products import contract, record
from .signature import Signature

__all__ = [
    "Cost",
    "Domain",
    "Executor",
    "Signature",
    "TileLoop",
    "add",
    "binomial",
    "contract",
    "divide",
    "eig",
    "fresh",
    "on_device",
    "pack",
    "packed",
    "padded",
    "record",
    "threaded",
    "unpack",
    "view",
    "zeros",
]
