"""Local MPCC: every localised occupied orbital is a fragment, in the whole molecule's MP2."""

from .atoms import between
from .local import Local
from .needs import check_options, estimate

__all__ = ["Local", "between", "check_options", "estimate"]
