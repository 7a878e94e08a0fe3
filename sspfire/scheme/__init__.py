"""The discretisation: stencils, limiters, numerical fluxes and Courant conditions."""
