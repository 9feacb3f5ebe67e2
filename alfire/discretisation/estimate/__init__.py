"""The mesh's error: a solution is put through a finer model, with elements of degree 2 on the true shape."""
