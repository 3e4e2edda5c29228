"""From a schedule to code or a cost report, and from terms to text, LaTeX or drawings."""

from .python import load, source

__all__ = ["load", "source"]
