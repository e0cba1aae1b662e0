"""The check: a simulation of the computed control, and from it a bound on the error."""
