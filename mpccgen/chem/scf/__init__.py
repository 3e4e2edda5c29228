"""The mean field: its Hamiltonian, its iteration and its stability."""
