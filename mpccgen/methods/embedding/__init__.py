"""MPCC: CCSD on one fragment, in an environment of first order. CCSD and MP2 are its two limits."""

from .embedding import Embedding
from .fragment import avas, choose_method
from .needs import estimate

__all__ = ["Embedding", "avas", "choose_method", "estimate"]
