"""Molecules, mean fields, fragments and integrals: the only home of PySCF's chemistry."""
