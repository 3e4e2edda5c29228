"""The correlated orbitals: their cuts, their integrals and their pictures."""
