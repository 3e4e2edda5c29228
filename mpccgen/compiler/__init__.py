"""From declarations to a schedule: one file a pass."""

from .driver import plan as plan  # for the package's own use
from .interpreter import interpret

__all__ = ["interpret"]
