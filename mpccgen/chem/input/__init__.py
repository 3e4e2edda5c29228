"""Molecules and point charges, from files and from PySCF."""
