"""The operators of a box and of a mesh, behind one `Space`."""
