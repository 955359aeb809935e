"""The scheme on one given grid, in array code: the readable twin of kernels/."""
