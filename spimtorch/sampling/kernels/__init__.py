"""Sampling back ends: portable torch, the compiled CPU kernels and Triton."""
