"""What every scheme is made of: stencils, the state, coefficients, checks and the solver."""
