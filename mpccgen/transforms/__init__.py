"""From declarations to declarations: one file a transformation."""

from .adjoint import vjp
from .operators import commutator, similarity
from .tangent import jvp
from .vacuum import Vacuum
from .wick import project

__all__ = ["Vacuum", "commutator", "jvp", "project", "similarity", "vjp"]
