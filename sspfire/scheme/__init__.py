"""The discretisation: laws, reconstructions and their limiters, numerical fluxes, and CFL conditions."""
