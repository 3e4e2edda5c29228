"""A solved calculation's relaxed density and analytic gradient."""

from dataclasses import replace

import numpy as np

from mpccgen.chem.gradient.response import Response, respond
from mpccgen.chem.gradient.support import check_differentiable
from mpccgen.runtime import memory

from .calculation import Calculation, Solution
from .derivatives.reverse import differentiate

Z_VECTOR = 1e-6  # the most that its residual norm may be


def response_of(calculation: Calculation, solution: Solution, *, forces: bool = True) -> Response:
    """Raises NoAnalyticGradient."""
    check_differentiable(calculation.mf, calculation.fragment.spins)
    tolerance, integrals = min(solution.plan.tolerance or np.inf, Z_VECTOR), calculation.integrals
    with differentiate(calculation, solution) as derivative:
        integrals.close()  # the response needs the room
        room = calculation.limit - memory.resident()
        response = respond(
            calculation.mf, integrals.fitting(), derivative.densities, tolerance=tolerance, room=room, forces=forces
        )
    return replace(response, remarks=(*derivative.remarks, *response.remarks))
