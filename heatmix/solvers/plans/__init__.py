"""Controls within limits: a cone program for heaters, and a dual problem for a free field."""
