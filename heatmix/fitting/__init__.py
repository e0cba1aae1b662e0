"""Fit parameters to readings by least squares, and say what the readings tell of them."""
