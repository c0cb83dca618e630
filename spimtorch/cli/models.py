"""The arguments that the commands on a saved model share."""

import argparse
import sys
from pathlib import Path


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a .safetensors file, or a run's folder")


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:N or mps (%(default)s)")


def add_overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="data, optics and seed")
    parser.add_argument("-cd", "--config-dir", metavar="DIR", help="a folder of your own configs")


def model_path(arguments: argparse.Namespace) -> Path:
    """The model file that MODEL means, which is named if it is not MODEL itself."""
    from spimtorch.formats.model_files import find_model

    path = find_model(arguments.model)
    if path != Path(arguments.model):
        print(f"the model is {path}", file=sys.stderr)
    return path
