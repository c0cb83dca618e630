"""Equilibrium samples and log Z of models with separated modes."""
