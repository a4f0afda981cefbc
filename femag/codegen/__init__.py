"""Compiling kernels: numba with a disk cache, and the SIMD types that its loops use."""
