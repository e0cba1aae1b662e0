"""Bases and the functions that they span. No operator and no quadrature."""
