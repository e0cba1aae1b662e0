"""Bases, the functions that they span, and linear algebra on them. No heat operator."""
