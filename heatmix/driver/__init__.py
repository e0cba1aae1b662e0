"""The public entry points: choose a method, solve, check and refine."""
