"""A solution's multipliers, and the derivatives of its correlation energy by F and J.

    L = E + corrections + lambda . R

reverse.py takes the steps in order. corrections.py goes back through the corrections, multipliers.py makes L stationary
in the amplitudes, and orbitals.py in the choices of orbitals. Every contraction is the vjp of a forward kernel.
"""
