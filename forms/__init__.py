"""The heat operator and the terms of the cylinder, in UFL."""
