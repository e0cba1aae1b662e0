"""The terms of the heat equation in UFL, and the way that data reach them."""
