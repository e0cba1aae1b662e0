"""A user's mesh as plain arrays, and the files that hold one."""
