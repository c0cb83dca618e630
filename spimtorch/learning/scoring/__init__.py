"""Judging a machine: accuracy, likelihoods, moments, and the cells that rows leave out."""
