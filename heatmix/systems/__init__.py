"""A user's own equation in UFL, and its forms as DOLFINx assembles them."""
