"""Solve a problem file. The format is recognised from its content.

It reads knapsacks (pisinger, pisinger-csv, jooken, kplib, mknap1, mknap2), Max-Cut (maxcut), QUBO
and Ising models (biqmac, orlib-qubo, qbsolv, coo, coo-spin, coo-binary), a spreadsheet's items
with value and weight columns (items), numbers to partition (partition) and saved models (model).
Ctrl-C prints the best solution so far.

examples:
  spimtorch solve items.csv --capacity 80
  spimtorch solve G14.txt --time-limit 30 --plot trace.png
  spimtorch solve mknap1.txt --instance 3 --json
  spimtorch solve items.csv --capacity 80 --optics paper --frames 200000
"""

import argparse
import json
import sys
from typing import Any

from spimtorch.cli.light import add_readout_flags


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE")
    add("--format", metavar="F", help="one of the names above, if the content does not tell")
    add("--instance", metavar="K", help="in a file of several: a number from 1, or a name")
    add("--capacity", type=_number, action="append", metavar="W", help="one for each weight column")
    sense = parser.add_mutually_exclusive_group()
    sense.add_argument(
        "--maximize", action="store_const", const=True, help="override the format's sense"
    )
    sense.add_argument("--minimize", action="store_const", const=False, dest="maximize")
    add(
        "--time-limit",
        type=float,
        metavar="S",
        help="seconds of search (10, or none with --sweeps or --frames)",
    )
    add(
        "--sweeps",
        type=int,
        metavar="N",
        help="limit the sweeps; with --chains, a seed repeats exactly",
    )
    add("--chains", type=int, metavar="N", help="(one SIMD vector of them a thread)")
    add("--target", type=_number, metavar="VALUE", help="stop at an objective this good")
    add("--seed", type=int, default=0, metavar="S", help="(%(default)s)")
    add("--method", choices=["anneal", "temper"], default="anneal", help="(%(default)s)")
    add("--formulation", choices=["hinge", "paper", "paper-general"], help="of a knapsack (hinge)")
    add(
        "--optics",
        metavar="PRESET",
        help="search through light: ideal, paper, rough or a YAML file",
    )
    add(
        "--frames", type=int, metavar="F", help="with --optics, a budget in place of the time limit"
    )
    add_readout_flags(parser)
    add("--rank", type=int, metavar="K", help="with --optics, truncate explicit couplings")
    add("--device", default="cpu", help="cuda runs low-rank problems on a GPU (%(default)s)")
    add("--plot", metavar="FILE", help="draw the best objective against time")
    add("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    from spimtorch.formats import read_problem
    from spimtorch.problems import Knapsack
    from spimtorch.search import solve

    problem = read_problem(
        arguments.file,
        arguments.format,
        instance=arguments.instance,
        capacity=arguments.capacity,
        maximize=arguments.maximize,
    )
    if arguments.formulation:
        if not isinstance(problem, Knapsack):
            raise ValueError("--formulation is for knapsacks")
        problem.formulation = arguments.formulation
    for note in problem.notes:
        print(note, file=sys.stderr)
    unlimited = all(getattr(arguments, name) is None for name in ("time_limit", "sweeps", "frames"))
    options: tuple[str, ...] = ("method", "sweeps", "target", "chains", "optics", "rank", "device")
    options += ("frames", "readout", "repeats")
    result = solve(
        problem,
        10.0 if unlimited else arguments.time_limit,
        arguments.seed,
        **{name: getattr(arguments, name) for name in options},
    )
    if arguments.json:
        print(json.dumps({k: x for k, x in vars(result).items() if k != "trace" and x is not None}))
    else:
        print(f"objective: {result.objective}\nfeasible: {'yes' if result.feasible else 'no'}")
        print(*problem.describe(result.solution), sep="\n")
        readout = f" ({result.readout} readout)" if result.found_by == "optics" else ""
        print(f"found by: {result.found_by}{readout}")
        print(f"search: {result.seconds:.2f} s, stopped by: {result.stopped_by.replace('_', ' ')}")
        for name, value in (result.optics or {}).items():
            shown = value if isinstance(value, int) else f"{value:.6g}"
            print(f"optics {name.replace('_', ' ')}: {shown}")
    if arguments.plot:
        _plot(result, arguments.plot)
    return 0


def _number(text: str) -> int | float:
    try:
        return int(text) if text.strip().lstrip("+-").isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _plot(result: Any, path: str) -> None:
    from matplotlib.figure import Figure

    from spimtorch.figures import save_figure

    points = [*result.trace, (result.seconds, result.objective)]
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.step([t for t, _ in points], [float(x) for _, x in points], ".-", where="post")
    axes.set_xscale("symlog", linthresh=0.01)
    axes.set(xlabel="seconds", ylabel="best objective", title=f"best: {result.objective}")
    axes.grid(alpha=0.3)
    save_figure(figure, path)
