"""Which exceptions describe bad input or a failed run, and so need a message but no traceback."""

USER_ERRORS = (ValueError, OSError, FloatingPointError, MemoryError, ModuleNotFoundError)
