"""The public entry points that solve."""
