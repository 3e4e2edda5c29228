"""Puts the compiler, the chemistry and the solver together."""
