"""The discrete systems, and how each is solved."""
