"""From a correlation energy's derivatives with respect to its integrals, to the relaxed density and the forces."""
