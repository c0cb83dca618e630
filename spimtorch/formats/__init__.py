"""Users' files: problems to solve, and data to learn."""

from spimtorch.formats.data_file import load_file
from spimtorch.formats.problems import read_problem

__all__ = ["load_file", "read_problem"]
