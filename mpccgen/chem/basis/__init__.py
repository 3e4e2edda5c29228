"""Basis sets, core potentials and fitting sets, from PySCF's library."""
