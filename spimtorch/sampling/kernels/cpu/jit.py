"""How the CPU kernels are compiled and spread over threads.

They release the GIL and run on Python threads. numba's own thread pool is process-wide, resets
torch's OpenMP thread count, and aborts in a forked child, so it is never started.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import numba.extending

Item = TypeVar("Item")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, cached on disk wherever numba finds a writable folder."""
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # nowhere to write: compile in each process
        return numba.njit(function, nogil=True, error_model="numpy")


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it.

    It cannot allocate: it runs without numba's reference counts, which are atomic operations.
    """
    options: dict[str, Any] = {"error_model": "numpy", "forceinline": True, "_nrt": False}
    return numba.njit(function, **options)


def intrinsic(function: Callable[..., Any]) -> Any:
    """Define an operation in LLVM IR. numba supplies the first argument, its typing context."""
    return numba.extending.intrinsic(function)


def run_in_threads(task: Callable[[Item], object], items: Sequence[Item]) -> None:
    """Run `task` on every item at once, the first on the calling thread."""
    if len(items) == 1:
        task(items[0])
        return
    with ThreadPoolExecutor(len(items) - 1) as pool:
        futures = [pool.submit(task, item) for item in items[1:]]
        task(items[0])
        for future in futures:
            future.result()
