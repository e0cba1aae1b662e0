"""Formulations I, II and III on a DOLFINx mesh of the space-time cylinder."""
