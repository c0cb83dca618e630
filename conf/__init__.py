"""Hydra configs, installed as `spimtorch.conf`."""
