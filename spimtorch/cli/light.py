"""The flags and the accounts that the commands share when they go through the optics."""

import argparse
from typing import Any


def add_readout_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--readout",
        choices=["best", "linear", "pairs", "energy"],
        help="how the optics are read (best, which is linear); energy is the paper's way",
    )
    parser.add_argument(
        "--repeats", type=int, metavar="N", help="take each frame N times, and average (1)"
    )


def readout_options(arguments: argparse.Namespace, optics: object) -> dict[str, Any]:
    """The keyword arguments that those flags stand for."""
    for flag in ("readout", "repeats"):
        if optics is None and getattr(arguments, flag) is not None:
            raise ValueError(f"--{flag} is a setting of the optics, but no optics are given")
    repeats = 1 if arguments.repeats is None else arguments.repeats
    return {"readout": arguments.readout or "best", "repeats": repeats}
