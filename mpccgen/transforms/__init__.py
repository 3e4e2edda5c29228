"""From declarations to declarations: one file a transformation."""

from .operators import commutator, similarity
from .vacuum import Vacuum
from .wick import project

__all__ = ["Vacuum", "commutator", "project", "similarity"]
