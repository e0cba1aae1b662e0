"""The solvers' quadrature of data."""
