"""What kernels are written in: numba, with pointers and eight-wide vectors added."""
