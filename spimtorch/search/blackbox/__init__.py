"""Optimising an expensive function by fitting a low-rank energy to its values."""
