"""Which exceptions need a message but no traceback, and commands to suggest in such messages."""

import re
import shlex
import sys

USER_ERRORS = (ValueError, OSError, FloatingPointError, MemoryError, ModuleNotFoundError)


def shell_word(path: object) -> str:
    """A path as one word of a command, for this system's shell."""
    text = str(path)
    if sys.platform != "win32":
        return shlex.quote(text)
    return text if re.fullmatch(r"[\w.:/\\-]+", text) else f'"{text}"'  # no name there has a "
