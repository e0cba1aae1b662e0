"""Plumbing for MPI, PETSc, the form compiler and memory. No mathematics."""
