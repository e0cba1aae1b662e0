"""Formulation II as space ⊗ time, on a box or a mesh, for any inputs and outputs."""
