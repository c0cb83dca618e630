"""Problem files, recognised by their content."""

from spimtorch.formats.problems.recognition import FORMATS, read_problem

__all__ = ["FORMATS", "read_problem"]
