"""Choosing the size of a model by trials, and `fit`, which does so in one call."""
