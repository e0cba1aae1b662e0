"""Formulation II on triangles or tetrahedra of the space-time cylinder."""
