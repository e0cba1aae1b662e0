"""Bases, quadrature rules and spaces."""
