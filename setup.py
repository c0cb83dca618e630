"""Finds the subpackages. pyproject.toml cannot both do that and install conf/ inside them."""

from setuptools import find_packages, setup

setup(packages=[*find_packages(include=["spimtorch*"]), "spimtorch.conf"])
