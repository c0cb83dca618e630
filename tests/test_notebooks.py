"""The notebooks' cells, run in this process, since a kernel for each would import torch anew."""

import ast
import json
import re

import matplotlib.pyplot as plt
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from tests.helpers import ROOT


def run_cell(source, name, namespace):
    """The figures that Jupyter would show: pyplot's, and the value of the last expression."""
    source = re.sub(r"(?m)^(EPOCHS|STEPS|SWEEPS) = \d+$", r"\1 = 1", source)
    cell = ast.parse(re.sub(r"(?m)^%matplotlib inline$", "", source))
    last = cell.body.pop().value if isinstance(cell.body[-1], ast.Expr) else None
    exec(compile(cell, name, "exec"), namespace)
    value = last and eval(compile(ast.Expression(last), name, "eval"), namespace)
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    return [*figures, value] if isinstance(value, Figure) else figures


@pytest.mark.usefixtures("brief_pictures", "rough_sampling")
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_a_notebook_runs_and_draws_where_it_shows_a_picture(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    plt.close("all")
    plt.switch_backend("agg")
    cells = [x for x in json.loads(path.read_bytes())["cells"] if x["cell_type"] == "code"]
    namespace, drawn = {}, []
    for number, cell in enumerate(cells, 1):
        figures = run_cell("".join(cell["source"]), f"<cell {number}>", namespace)
        for figure in figures:
            FigureCanvasAgg(figure).draw()
        drawn.append(bool(figures))
    shown = [any("image/png" in x.get("data", {}) for x in cell["outputs"]) for cell in cells]
    assert drawn == shown and any(drawn)
