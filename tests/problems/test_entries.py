"""Problems and models from what people have in Python."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer
from scipy import sparse

import spimtorch
from spimtorch import MulticomponentHamiltonian
from spimtorch.learning import MaximumPseudoLikelihood, Rates
from spimtorch.problems import Ising, Knapsack, MaxCut, Partition, Qubo
from tests.helpers import all_states, random_model, random_spins

Q = np.array([[1, 0, -3], [0, 2, -1], [0, 0, -1]])
BITS = (all_states(3).numpy() > 0).astype(int)
FRAME = pd.DataFrame(Q, list("abc"), list("abc"))
TRIPLES = [(int(i), int(j), int(Q[i, j])) for i, j in np.argwhere(Q)]


def best(problem):
    result = spimtorch.solve(problem, None, sweeps=300, chains=32)
    return result.objective, problem.named(result.solution)


@pytest.mark.parametrize(
    "given",
    [
        Q[::-1, ::-1].copy()[::-1, ::-1],
        sparse.csr_array(Q),
        sparse.coo_matrix(([1, -1, -2, 2, -1, -1], ([0, 0, 0, 1, 1, 2], [0, 2, 2, 1, 2, 2]))),
        torch.tensor(Q, dtype=torch.bfloat16),
        FRAME,
        FRAME[["c", "a", "b"]],
        pd.DataFrame(TRIPLES, columns=["i", "j", "value"]),
        [list(triple) for triple in TRIPLES],
        {("abc"[i], "abc"[j]): q for i, j, q in sorted(TRIPLES, key=lambda t: t[1])},
    ],
)
def test_forms_of_one_qubo(given):
    assert [Qubo(given).objective(x) for x in BITS] == [x @ Q @ x for x in BITS]


def test_nested_lists_are_a_matrix_unless_they_could_be_triples():
    assert best(Qubo(np.pad(Q, (0, 1)).tolist()))[0] == -3
    assert best(Qubo([[-1, 0, 3], [0, 2, 1], [0, 0, -1]]))[0] == -1
    with pytest.raises(ValueError, match="could be a matrix or a list of entries"):
        Qubo(Q.tolist())


def test_graphs_count_each_edge_once_and_symmetric_matrices_warn():
    triangle = nx.cycle_graph(3)
    with pytest.warns(UserWarning, match="counts twice"):
        assert best(MaxCut(nx.to_numpy_array(triangle)))[0] == 4
    assert best(MaxCut(triangle))[0] == best(MaxCut(list(triangle.edges)))[0] == 2
    graph = nx.Graph([("a", (1, 2), {"weight": 2.5}), ((1, 2), frozenset("x")), (7, "a")])
    graph.add_node("alone")
    cut, sides = best(MaxCut(graph))
    assert sides.keys() == set(graph)
    assert cut == nx.cut_size(graph, [x for x in graph if sides[x]], weight="weight") == 4.5
    assert best(MaxCut(nx.to_pandas_edgelist(triangle)))[0] == 2


def test_fields_and_couplings_meet_by_name():
    expected = -5, {"x": 0, "y": 0, "z": 1}
    couplings = {("y", "x"): -1}
    frame = pd.DataFrame([[0, -1], [0, 0]], ["y", "x"], ["y", "x"])
    for fields in ({"z": -3, "x": 1}, pd.Series({"z": -3, "x": 1})):
        assert best(Ising(fields, couplings)) == best(Ising(fields, frame)) == expected
    with pytest.raises(ValueError, match="give the fields as"):
        Ising([1, 2], couplings)


def test_items_from_pandas_and_single_precision():
    assert best(Knapsack([1, 1, 1], torch.tensor([0.1, 0.2, 0.3]), 0.6))[0] == 3
    values, weights = pd.Series({"a": 6, "b": 5, "c": 5}), pd.Series({"c": 5, "b": 5, "a": 6})
    assert best(Knapsack(values, weights, np.int64(10))) == (10, {"a": 0, "b": 1, "c": 1})
    problem = Knapsack([1, 2], [1, 1], 1, names=pd.Series(["tent", 7], index=[5, 9]))
    assert problem.describe([0, 1])[-1].endswith(": 7")
    assert best(Partition({"a": 3, "b": 1, "c": 2}))[0] == 0


def test_models_take_views_frames_and_half_precision(tmp_path):
    h, spins = random_model(), random_spins(4, 5)
    views = (x.detach().numpy()[::-1].copy()[::-1] for x in (h.weights, h.amplitudes, h.bias))
    again = MulticomponentHamiltonian(*views, np.float64(h.offset))
    torch.testing.assert_close(again(spins.numpy()[::-1]), h(spins.flip(0)))
    for dense in (pd.DataFrame, sparse.csr_array):
        couplings = dense(h.to_dense().detach().numpy())
        rebuilt = MulticomponentHamiltonian.from_dense(couplings, h.bias, h.offset).hamiltonian
        torch.testing.assert_close(rebuilt(spins), h(spins))
    held = spins.numpy()[::-1]
    schedule, counts = np.linspace(0.1, 2, 3)[::-1], (np.int64(4), np.int32(3))
    assert np.array_equal(
        spimtorch.sample(h, *counts, schedule, initial=held, clamp=held).spins, held
    )
    spimtorch.save(h, tmp_path / "model", {"rank": np.int64(3)})
    half = MulticomponentHamiltonian([1e-3], torch.ones(1, 400)).half()
    assert half(torch.ones(400)).item() == pytest.approx(-80, abs=0.1)


def test_numpy_rates_leave_a_checkpoint_that_resumes(tmp_path):
    data = torch.utils.data.DataLoader(random_spins(8, 5), 8)
    for epochs, start in ((1, None), (2, tmp_path / "last.ckpt")):
        trainer = Trainer(accelerator="cpu", max_epochs=epochs, barebones=True, limit_val_batches=0)
        learner = MaximumPseudoLikelihood(random_model(), Rates(lr_amplitudes=np.float64(1e-3)))
        trainer.fit(learner, data, ckpt_path=start, weights_only=True)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert trainer.global_step == 2
