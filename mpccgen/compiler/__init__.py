"""From declarations to a schedule: one file a pass."""

from .driver import plan
from .interpreter import interpret

__all__ = ["interpret", "plan"]
