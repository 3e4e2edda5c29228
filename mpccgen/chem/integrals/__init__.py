"""Fitted integrals over atomic orbitals, and where they are kept."""
