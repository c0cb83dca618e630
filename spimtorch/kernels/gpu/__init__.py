"""Triton kernels for CUDA and ROCm. Importing a module of this package needs Triton."""
