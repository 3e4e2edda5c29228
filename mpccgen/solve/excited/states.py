"""From a ground state's solution to its lowest states of one kind."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpccgen.errors import Missed

from .. import Arrays
from ..kernels.modules import call
from ..solution import Solution
from .davidson import Operator, Schur, Subspace, lowest, solved
from .jacobian import Jacobian, Model, operands
from .plan import StatesPlan

TOLERANCE = 5e-5  # of a right vector's residual; benchmarks/excited.py shows what it leaves in an energy
LOOSER = 10  # for the left vectors
DEGENERATE = 5e-6  # Eh; closer roots count as one level, and a smaller imaginary part as rounding


class States(NamedTuple):
    """From the lowest up."""

    energies: np.ndarray  # Eh above the ground state
    vectors: np.ndarray  # the right ones, as unit rows in the plan's layout
    strengths: np.ndarray | None
    cuts_a_level: bool  # the next state has the last one's energy


def find_states(
    solution: Solution,
    plan: StatesPlan,
    dipoles: Sequence[Arrays] = (),
    tolerance: float = TOLERANCE,
    max_cycle: int = 200,
) -> States:
    """`dipoles` has that operator's components, each in the blocks of a Fock matrix. Raises Missed."""
    with operands(solution, plan) as constants:
        model, jacobian = Model(plan, constants), Jacobian(plan, constants)

        def space(operator: Operator) -> Subspace:
            return Subspace(operator, plan.layout.size, plan.room, plan.dtype)

        found, following = lowest(space(jacobian), model, plan.count, tolerance, max_cycle)
        energies, turn = eigenvectors(found)
        right, strengths = turn.T.astype(plan.dtype) @ found.vectors, None
        del found
        if plan.strengths:
            left = _left_vectors(
                jacobian, space(jacobian.transposed), model, right, energies, LOOSER * tolerance, max_cycle
            )
            moments = [_moments(jacobian, operator, right, left[:-1], left[-1]) for operator in dipoles]
            strengths = (2 / 3 * energies * np.sum(moments, axis=0))[: plan.count]
    return States(
        energies[: plan.count], right[: plan.count], strengths, following - energies[plan.count - 1] < DEGENERATE
    )


def eigenvectors(found: Schur) -> tuple[np.ndarray, np.ndarray]:
    """The real roots, and their unit vectors as columns over the Schur vectors. A level's vectors stay independent."""
    if (complex_ := np.flatnonzero(abs(found.values.imag) > DEGENERATE)).size:
        n, root = complex_[0] + 1, found.values[complex_[0]]
        raise Missed(
            f"States {n} and {n + 1} have the complex energies {root.real:.5f} ± {abs(root.imag):.1e}i Eh, as these "
            "equations do near a crossing of two states of one symmetry. Move away from this geometry"
            + (f", or give --states {n - 1}." if n > 1 else ".")
        )
    values, turn, level = found.values.real, np.eye(len(found.values)), 0
    for n in range(1, len(values)):
        level = n if values[n] - values[n - 1] > DEGENERATE else level
        turn[:level, n] = np.linalg.solve(
            values[n] * np.eye(level) - found.matrix[:level, :level], found.matrix[:level, n]
        )
    return values, turn / np.linalg.norm(turn, axis=0)


def _left_vectors(
    jacobian: Jacobian,
    space: Subspace,
    model: Model,
    right: np.ndarray,
    energies: np.ndarray,
    tolerance: float,
    max_cycle: int,
) -> np.ndarray:
    """Those of the states, and last the ground state's multipliers.

    Their products with the right vectors are known, so the rest solves linear equations, which cannot change the root.
    """
    plan = jacobian.plan
    found = call(plan.module("energy_slope"), **jacobian.constants, energy_bar=1.0)
    slope = plan.layout.vector(found["x1_bar"], found["x2_bar"].astype(plan.dtype, copy=False), dual=True)
    del found
    space.extend(right.copy())
    products = np.column_stack([np.eye(len(right)), -(right @ slope) / energies])
    held = np.linalg.solve((right @ space.rows.T).astype(float), products)
    return solved(space, model, np.append(energies, 0), held, slope, tolerance, max_cycle)


def _moments(
    jacobian: Jacobian, operator: Arrays, right: np.ndarray, left: np.ndarray, multipliers: np.ndarray
) -> np.ndarray:
    """<0|X|n> <n|X|0> of each state."""
    layout = jacobian.layout
    l1, l2 = layout.arrays(multipliers, dual=True)
    found = call(jacobian.plan.module("transitions"), **jacobian.constants | operator, l1=l1, l2=l2, energy_bar=1.0)
    down = right @ layout.vector(found["x1_bar"], found["x2_bar"], dual=True)
    return down * (left @ layout.vector(found["m1_bar"], found["m2_bar"]))
