"""The independent simulation and the error bound."""
