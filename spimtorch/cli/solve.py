"""Solve a problem file: text, a workbook or an array, gzipped or not.

A file is read as its content shows. If it has several sensible readings, --format chooses:
  items, partition                       a table of items; numbers to split in two
  qubo-matrix, ising-matrix, adjacency   a square matrix, dense or sparse
  edges, maxcut, dimacs                  a graph's edges: bare, under 'n m', or as DIMACS
  coo-spin, coo-binary, coo              lines of 'i j bias'
  biqmac, orlib-qubo, qbsolv             public QUBO formats
  pisinger, pisinger-csv, jooken, kplib, mknap1, mknap2      public knapsack formats
  qkp, diversity, market-split           public formats of constrained selections
  lp, mps                                0/1 programs, with a linear or quadratic objective
  returns, prices                        a column an asset, to choose a portfolio from
  model                                  a saved model

Ctrl-C prints the best solution so far.

examples:
  spimtorch solve items.csv --capacity 80
  spimtorch solve shop.xlsx --value-column price --weight-column mass --capacity 80
  spimtorch solve Q.npy --format qubo-matrix --output solution.csv
  spimtorch solve G14.txt --time-limit 30 --plot trace.png
  spimtorch solve plan.lp --start solution.csv --solutions 5
  spimtorch solve closes.csv --format prices --assets 10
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
    add("--value-column", metavar="C", help="of a table: a name, or a number from 1")
    add("--weight-column", action="append", metavar="C", help="of items or of edges")
    add("--name-column", metavar="C", help="of items")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a table's first row names its columns",
    )
    add("--sheet", metavar="NAME", help="of a workbook, or the array of an .npz or .mat file")
    add("--assets", type=int, metavar="K", help="how many to hold, for returns or prices")
    add("--risk-aversion", type=float, metavar="G", help="the weight of the variance (1)")
    add("--factors", type=int, metavar="F", help="of the risk model (those above the noise)")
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
    add(
        "--method",
        choices=["auto", "anneal", "temper", "tabu", "bifurcation"],
        default="auto",
        help="(%(default)s)",
    )
    add("--start", metavar="FILE", help="a known solution: as --output writes it, or 0s and 1s")
    add("--solutions", type=int, default=1, metavar="N", help="keep this many distinct ones")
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
    add("--device", default="cpu", help="or cuda, cuda:N or mps (%(default)s)")
    add("--plot", metavar="FILE", help="draw the best objective against time")
    add("--output", metavar="FILE", help="write the solution as CSV, by the file's own names")
    add("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    from spimtorch.formats import read_problem
    from spimtorch.formats.output import check_not_an_input, write_csv
    from spimtorch.formats.problems.solutions import read_solution, solution_rows
    from spimtorch.problems import Knapsack
    from spimtorch.search import solve

    for output in (arguments.output, arguments.plot):
        check_not_an_input(output, arguments.file)
    reading: tuple[str, ...] = ("instance", "capacity", "maximize", "header", "sheet")
    reading += ("assets", "risk_aversion", "factors")
    columns = ("value_column", "weight_column", "name_column")
    problem = read_problem(
        arguments.file,
        arguments.format,
        **{name: getattr(arguments, name) for name in (*reading, *columns)},
    )
    if arguments.formulation:
        if not isinstance(problem, Knapsack):
            raise ValueError("--formulation is for knapsacks")
        problem.formulation = arguments.formulation
    for note in problem.notes:
        print(note, file=sys.stderr)
    unlimited = all(getattr(arguments, name) is None for name in ("time_limit", "sweeps", "frames"))
    options: tuple[str, ...] = ("method", "sweeps", "target", "chains", "optics", "rank", "device")
    options += ("frames", "readout", "repeats", "solutions")
    result = solve(
        problem,
        10.0 if unlimited else arguments.time_limit,
        arguments.seed,
        start=read_solution(arguments.start, problem) if arguments.start else None,
        **{name: getattr(arguments, name) for name in options},
    )
    if arguments.json:
        fields = {k: x for k, x in vars(result).items() if k != "trace" and x is not None}
        fields |= {} if result.gap is None else {"gap": result.gap}
        if result.solutions is not None:
            fields["solutions"] = [{"objective": v, "solution": x} for v, x in result.solutions]
        print(json.dumps({**fields, "format": problem.format, "notes": problem.notes}))
    else:
        print(f"objective: {result.objective}\nfeasible: {'yes' if result.feasible else 'no'}")
        print(*problem.describe(result.solution), sep="\n")
        for number, (objective, solution) in enumerate((result.solutions or [])[1:], 2):
            print(f"solution {number}, objective {objective}: {''.join(map(str, solution))}")
        if result.gap is not None:
            print(
                f"bound: {result.bound}, which no solution can beat; gap: {100 * result.gap:.3g}%"
            )
        readout = f" ({result.readout} readout)" if result.found_by == "optics" else ""
        print(f"found by: {result.found_by}{readout}")
        print(f"search: {result.seconds:.2f} s, stopped by: {result.stopped_by.replace('_', ' ')}")
        for name, value in (result.optics or {}).items():
            shown = value if isinstance(value, int) else f"{value:.6g}"
            print(f"optics {name.replace('_', ' ')}: {shown}")
    if arguments.output:
        others = [x for _, x in (result.solutions or [])[1:]]
        write_csv(arguments.output, solution_rows(problem, [result.solution, *others]))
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
