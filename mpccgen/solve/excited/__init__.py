"""Excited states of a solved closed shell, by the equations of motion of its method."""

from .plan import StatesPlan, as_whole, states_plan
from .states import TOLERANCE, States, find_states

__all__ = ["TOLERANCE", "States", "StatesPlan", "as_whole", "find_states", "states_plan"]
