"""Tabulate and plot a sweep: a metric against the rank, with its spread over seeds.

Runs that differ in anything but the rank and the seed form separate series.

examples:
  spimtorch report SWEEP
  spimtorch report SWEEP --metric effective_rank --against objective.sparsity
"""

import argparse
import sys
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="SWEEP_DIR", help="a folder with run folders below it")
    add("--metric", help="a key of metrics.json (test_accuracy, else test_pseudo_likelihood)")
    add("--against", default="model.rank", metavar="KEY", help="a config key (%(default)s)")
    add("--out", metavar="DIR", help="where to write report.csv and report.png (SWEEP_DIR)")


def run(arguments: argparse.Namespace) -> int:
    from spimtorch.figures import save_figure
    from spimtorch.files import write_text
    from spimtorch.training.report import summarise

    report = summarise(arguments.folder, arguments.metric, arguments.against)
    for note in report.skipped:
        print(f"left out {note}", file=sys.stderr)
    print(report.table())
    out = Path(arguments.out or arguments.folder)
    write_text(out / "report.csv", report.csv())
    save_figure(report.figure(), out / "report.png")
    print(f"\nwrote {out / 'report.csv'} and {out / 'report.png'}")
    return 0
