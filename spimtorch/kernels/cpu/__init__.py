"""numba kernels. The lanes of a SIMD vector hold one chain each."""
