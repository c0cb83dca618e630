"""Problem files, recognised by their content."""

from spimtorch.problems.readers.formats import FORMATS, read_problem

__all__ = ["FORMATS", "read_problem"]
