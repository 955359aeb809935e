"""The ADI march on sparse matrices: the readable twin of kernels/adi/."""
