import pytest
import torch
from torch.testing import assert_close

from spimtorch import MulticomponentHamiltonian
from spimtorch.models import RestrictedBoltzmannMachine
from tests.helpers import all_states, dense_energies, random_model, random_spins


@pytest.mark.parametrize("bias", [False, True])
def test_energies_match_the_dense_form_in_any_batch_shape(bias):
    h, spins = random_model(bias=bias), random_spins(2, 3, 5)
    assert_close(h(spins), dense_energies(h, spins))
    assert_close(h(spins[0, 0].to(torch.int8)), dense_energies(h, spins[0, 0]))


def test_fields_conditionals_and_pseudo_likelihood_follow_from_flips():
    h, spins = random_model(), all_states(5)
    flipped = spins[:, None] * (1 - 2 * torch.eye(5))
    costs = dense_energies(h, flipped) - dense_energies(h, spins)[:, None]
    stays = torch.sigmoid(costs / 0.7)
    assert_close(2 * spins * h.local_fields(spins), costs)
    assert_close(h.conditional_probabilities(spins, 0.7), torch.where(spins > 0, stays, 1 - stays))
    assert_close(h.pseudo_log_likelihood(spins, 0.7), stays.log().sum(1))


def test_reduced_model_keeps_the_components_above_the_threshold():
    h = MulticomponentHamiltonian([2.0, -0.01, -1.0], [[1, 1], [1, 2], [0, 0.5]], [0.5, 0], 3)
    assert h.magnitudes().tolist() == pytest.approx([4, 0.05, 0.25])
    small = h.reduced(0.1)
    assert (small.weights.tolist(), small.bias.tolist(), small.offset) == ([2, -1], [0.5, 0], 3)
    assert h.effective_rank(0.3) == 1
    with pytest.raises(ValueError, match="rank 0"):
        h.reduced(10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dense_round_trip_finds_the_rank(dtype):
    h, spins = random_model(9, 3, dtype=dtype), all_states(9, dtype)
    back, error, _ = MulticomponentHamiltonian.from_dense(h.to_dense(), h.bias, h.offset)
    assert back.rank == 3
    assert error < 1e-6
    assert_close(back(spins), h(spins), atol=1e-4, rtol=0)


def test_orthogonalising_merges_parallel_components():
    h = MulticomponentHamiltonian([1.0, 2, -1], [[1, 1, 0], [-1, -1, 0], [0, 0, 2]], [1, 0, 2], 3)
    assert h.orthogonalised().magnitudes().tolist() == pytest.approx([6, 4, 0], abs=1e-6)
    assert_close(h.orthogonalised()(all_states(3)), h(all_states(3)))


def test_truncation_reports_its_error():
    h, spins = random_model(8, 6, bias=False), all_states(8)
    cut, error, bound = MulticomponentHamiltonian.from_dense(h.to_dense(), offset=h.offset, rank=2)
    assert error == pytest.approx(
        ((h.to_dense() - cut.to_dense()).norm() / h.to_dense().norm()).item()
    )
    assert bound / 4 < (h(spins) - cut(spins)).abs().max() <= bound


@pytest.mark.parametrize("bias", [None, [0.0, 0, 0], [3.0, -1, 0.2]])
def test_folding_the_bias_keeps_the_energies(bias):
    h = MulticomponentHamiltonian([-1.0], [[1.0, 2, 3]], bias, 2).double()
    folded, spins = h.fold_bias(), all_states(3)
    assert folded.bias is None
    assert_close(folded(torch.nn.functional.pad(spins, (0, 1), value=1)), h(spins))


def test_it_copies_its_arguments_and_follows_to():
    weights = torch.ones(1)
    h = MulticomponentHamiltonian(weights, [[1, 2]], [0, 1]).to("meta", torch.float64)
    assert weights.dtype == torch.float32
    energies = h(torch.ones(3, 2, device="meta"))
    assert (energies.dtype, energies.device.type, energies.requires_grad) == (
        torch.float64,
        "meta",
        True,
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 2], [[1, 2]]), r"amplitudes must have shape \[K, N\] with K = 2"),
        (([1], [[1, 2]], [1]), "bias must have shape"),
        (([[1]], [[1, 2]]), "weights must have shape"),
        (([], torch.zeros(0, 3)), "rank 0"),
        (([float("nan")], [[1]]), "weights must be finite"),
        (([1], [[1, float("inf")]]), r"amplitudes must be finite.*\[0, 1\]"),
        (([1], [[1j]]), "must be real"),
        (([1, 1], [[1], [1, 2]]), "rectangular"),
    ],
)
def test_bad_parameters_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        MulticomponentHamiltonian(*arguments)


@pytest.mark.parametrize(
    ("spins", "cause"),
    [
        (torch.tensor([0, 1, 1, 0, 1]), "0/1"),
        (torch.tensor([True, False, True, True, True]), "0/1"),
        (torch.full((5,), 255, dtype=torch.uint8), "255"),
        (torch.full((5,), torch.nan), "nan"),
        (torch.ones(4), r"\[\.\.\., 5\]"),
    ],
)
def test_bad_spins_are_named(spins, cause):
    with pytest.raises(ValueError, match=cause):
        random_model()(spins)


def test_an_asymmetric_matrix_is_refused():
    with pytest.raises(ValueError, match="symmetric"):
        MulticomponentHamiltonian.from_dense([[0.0, 1], [0, 0]])


def test_restricted_machine_exports_to_components_with_the_same_free_energy():
    generator = torch.Generator().manual_seed(0)
    shapes = (2,), (2, 4), (2, 3), (4,), (3,)
    rbm = RestrictedBoltzmannMachine(
        *(torch.randn(s, generator=generator).double() for s in shapes)
    )
    h = rbm.to_hamiltonian()
    assert h.rank == 4
    summed = -(-dense_energies(h, all_states(7))).view(16, 8).logsumexp(1)
    assert_close(rbm(all_states(4)), summed)
    assert_close(RestrictedBoltzmannMachine.from_hamiltonian(h, 4)(all_states(4)), summed)
    with pytest.raises(ValueError, match="pairs"):
        RestrictedBoltzmannMachine.from_hamiltonian(random_model(7, 4), 4)
