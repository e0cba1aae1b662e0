"""The UFL forms of formulations I, II and III on the space-time cylinder."""
