"""A solved calculation's relaxed density and analytic gradient."""

from mpccgen.chem.gradient.response import Response
from mpccgen.chem.gradient.support import check_differentiable
from mpccgen.errors import NoAnalyticGradient

from .calculation import Calculation, Solution


def response_of(calculation: Calculation, solution: Solution, *, forces: bool = True) -> Response:
    """Raises NoAnalyticGradient."""
    check_differentiable(calculation.mf, calculation.fragment.spins)
    raise NoAnalyticGradient(f"the method {calculation.choice.name}")
