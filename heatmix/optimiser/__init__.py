"""The cheapest inputs for a linear evolution, by its dual problem. It knows no equation."""
