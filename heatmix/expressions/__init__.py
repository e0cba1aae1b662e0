"""Formulas and callables as one kind of function, and where they are rough."""
