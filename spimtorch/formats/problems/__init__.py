"""Problem files, recognised by their content."""

from spimtorch.formats.problems.reading import read_problem
from spimtorch.formats.problems.recognition import FORMATS

__all__ = ["FORMATS", "read_problem"]
