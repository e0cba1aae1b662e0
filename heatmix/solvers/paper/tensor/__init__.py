"""Formulations I and III on a box, as space ⊗ time, never assembled."""
