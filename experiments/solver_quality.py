"""`solve` on public instances with known optima, and beside other annealers.

--data-root holds the instances and optima.csv, as docs/solving.md describes. Run it on an idle
machine. The optimum serves only to stop a run that has reached it.
"""

import csv
import re
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

import spimtorch
from experiments import solver_peers
from experiments.common import Experiment, machine, run_parts, table, threads
from spimtorch.formats import read_problem
from spimtorch.problems import Knapsack, MaxCut, Problem

FAMILIES = {
    "Pisinger, n ≤ 1000": r"pisinger/(low|large_scale/knapPI_\d_\d{3,4}_1000)(?<!5000_1000)",
    "Pisinger, n = 50 (CSV)": "pisinger_csv",
    "kplib": "kplib",
    "mknap1 and mknap2": r"mknap[12]\.",
    "mknapcb1": "mknapcb1",
    "Biq Mac and bqp": "biqmac|qubo/",
}
CONTESTS = {
    "Gset": r"gset/",
    "Biq Mac and bqp": r"be100.1.sparse$|bqp250-1.sparse$|g05_100",
    "knapsack": r"knapPI_[13]_(100|1000)_1000",
    "multidimensional knapsack": r"mknap1.txt#7|mknapcb1.txt#1$",
}
ROUNDING = 1e-4  # of the listed optima
CONTEST_SECONDS, SEEDS = 2.0, 3


def instances(experiment: Experiment, pattern: str = "") -> Iterator[tuple[str, Problem, float]]:
    if experiment.quick:
        yield "gset/ring", MaxCut([(i, (i + 1) % 9, 1) for i in range(9)]), 8
        return
    with open(experiment.data_root / "optima.csv") as file:
        for row in csv.DictReader(file):
            if re.search(pattern, row["path"]):
                path, _, instance = row["path"].partition("#")
                problem = read_problem(
                    experiment.data_root / path,
                    instance=instance or None,
                    maximize=row["sense"] == "max",
                )
                yield row["path"], problem, float(row["value"])


def gap(problem: Problem, objective: float, best: float) -> float:
    shortfall = problem.sign * (objective - best)
    return shortfall / abs(best) if abs(shortfall) > ROUNDING else 0.0


def share(value: float) -> str:
    return "0" if value == 0 else f"{100 * value:.2g}%"


def optima(experiment: Experiment) -> None:
    families, singles = defaultdict(list), []
    paper = [
        (f"the paper's, `{name}`", Knapsack.from_paper(name), 95.0) for name in ("hinge", "paper")
    ]
    for path, problem, best in (*paper, *instances(experiment)):
        result = spimtorch.solve(problem, target=best + problem.sign * ROUNDING)
        greedy = problem.objective(problem.greedy()) if isinstance(problem, Knapsack) else None
        missed = gap(problem, result.objective, best)
        if family := next(
            (name for name, pattern in FAMILIES.items() if re.search(pattern, path)), None
        ):
            families[family].append(
                (missed, result.seconds, None if greedy is None else gap(problem, greedy, best))
            )
        if not family or "large_scale" in path or "kplib" in path:
            name = re.sub(
                r"^knapsack/(pisinger/large_scale/)?|^maxcut/gset/|_g_10.*|/R01000.*|\.txt$",
                "",
                path,
            )
            singles.append(
                [
                    name,
                    f"{best:.0f}",
                    result.objective,
                    share(missed),
                    greedy or "",
                    f"{result.seconds:.2f}",
                ]
            )
    rows = []
    for name, results in families.items():
        gaps, seconds, greedy = zip(*results, strict=True)
        greedy_gap = "" if None in greedy else share(fmean(greedy))
        rows.append(
            [
                name,
                f"{gaps.count(0)} of {len(gaps)}",
                share(fmean(gaps)),
                greedy_gap,
                f"{max(seconds):.2f}",
            ]
        )
    by_family = table(
        ["Family", "At the best known", "Mean gap", "Greedy's mean gap", "Longest (s)"], rows
    )
    by_instance = table(["Instance", "Best known", "Found", "Gap", "Greedy", "Seconds"], singles)
    experiment.publish("optima", f"{by_family}\n\n{by_instance}\n\n{machine()}")


def contest(experiment: Experiment) -> None:
    peers = {"dwave-samplers": solver_peers.dwave} if experiment.quick else solver_peers.PEERS
    limit, rows, losses, spent = (
        0.02 if experiment.quick else CONTEST_SECONDS,
        [],
        [],
        defaultdict(list),
    )
    for family, pattern in CONTESTS.items():
        gaps = defaultdict(list)
        for path, problem, best in instances(experiment, pattern):
            with threads(1):
                plans = {
                    name: solver_peers.prepare(peer, problem, limit) for name, peer in peers.items()
                }
                found = defaultdict(list)
                for seed in range(SEEDS):
                    found["spimtorch"].append(spimtorch.solve(problem, limit, seed).objective)
                    for name, peer in peers.items():
                        start = time.perf_counter()
                        found[name].append(
                            solver_peers.best_objective(problem, peer(*plans[name], seed))
                        )
                        spent[name].append(time.perf_counter() - start)
            for name, objectives in found.items():
                gaps[name].append(fmean(gap(problem, objective, best) for objective in objectives))
                if gaps[name][-1] < gaps["spimtorch"][-1]:
                    losses.append(
                        f"{Path(path).stem} to {name} "
                        f"({share(gaps['spimtorch'][-1])} against {share(gaps[name][-1])})"
                    )
        rows.append(
            [
                f"{family} ({len(gaps['spimtorch'])})",
                *(share(fmean(values)) for values in gaps.values()),
            ]
        )
    rows.append(
        ["mean seconds a run", f"{limit:.1f}", *(f"{fmean(spent[name]):.1f}" for name in peers)]
    )
    packages = [name.lower() for name in peers]
    note = f"Losses on single instances: {'; '.join(losses) or 'none'}. {machine(*packages)}"
    experiment.publish("contest", f"{table(['Mean gap', 'spimtorch', *peers], rows)}\n\n{note}")


PARTS = {"optima": optima, "contest": contest}


def main() -> None:
    run_parts(__doc__, PARTS)


if __name__ == "__main__":
    main()
