"""The equation, its walls, its inputs and its outputs, as plain data."""
