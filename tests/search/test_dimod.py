import unittest

import numpy as np
import pytest

import spimtorch

dimod = pytest.importorskip("dimod")


@dimod.testing.load_sampler_bqm_tests(spimtorch.SpimSampler)
class TestDimodsOwnCases(unittest.TestCase):
    def test_api(self):
        dimod.testing.assert_sampler_api(spimtorch.SpimSampler())


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_labels_vartype_offset_and_the_ground_state(vartype):
    labels = ["a", (1, 2), 7, frozenset("x"), *range(20, 28)]
    bqm = dimod.generators.gnp_random_bqm(
        labels,
        0.5,
        vartype,
        random_state=0,
        bias_generator=np.random.default_rng(0).standard_normal,
    )
    samples = spimtorch.SpimSampler().sample(bqm, num_reads=37, num_sweeps=200, seed=0)
    assert (len(samples), samples.vartype, set(samples.variables)) == (37, bqm.vartype, set(labels))
    dimod.testing.assert_sampleset_energies(samples, bqm)
    assert samples.first.energy == pytest.approx(dimod.ExactSolver().sample(bqm).first.energy)
    assert samples.info["rank"] is None


def test_a_seed_repeats_and_the_defaults_are_those_of_dwave_samplers():
    bqm, sampler = dimod.generators.ran_r(1, 60, seed=0), spimtorch.SpimSampler()
    draw = lambda seed: sampler.sample(bqm, num_reads=5, num_sweeps=10, seed=seed).record.sample  # noqa: E731
    assert np.array_equal(draw(0), draw(0)) and not np.array_equal(draw(0), draw(1))
    assert len(sampler.sample(bqm)) == 1
    with pytest.raises(ValueError, match="num_reads"):
        sampler.sample(bqm, num_reads=0)


def test_tiny_fields_are_all_followed():
    fields = dict(enumerate([0.001, -0.001] * 50))
    energies = spimtorch.SpimSampler().sample_ising(fields, {}, num_reads=3, seed=0).record.energy
    assert energies == pytest.approx(-0.1)


def test_a_dense_model_of_low_rank_is_noticed():
    amplitudes = np.random.default_rng(0).standard_normal((3, 15))
    bqm = dimod.BinaryQuadraticModel(
        np.ones(15), np.triu(amplitudes.T * [1, -2, 0.5] @ amplitudes, 1), 2, "SPIN"
    )
    samples = spimtorch.SpimSampler().sample(bqm, num_reads=10, seed=0)
    assert samples.info["rank"] == 3
    assert samples.first.energy == pytest.approx(dimod.ExactSolver().sample(bqm).first.energy)


def test_one_sweep_runs_at_the_cold_end_as_in_dwave_samplers():
    fields, options = dict.fromkeys(range(200), 1), {"num_sweeps": 1, "beta_range": (0.001, 100)}
    assert spimtorch.SpimSampler().sample_ising(fields, {}, seed=0, **options).first.energy == -200


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
@pytest.mark.parametrize("density", [0.3, 1], ids=["sparse", "low rank"])
def test_reads_start_from_the_initial_states(vartype, density):
    """A cold ferromagnet stays in the ground state that it starts in."""
    pairs = np.triu(np.random.default_rng(0).random((30, 30)) < density, 1)
    bqm = dimod.BinaryQuadraticModel(np.zeros(30), -1.0 * pairs, 0, "SPIN").change_vartype(vartype)
    rows = np.array([[1], [-1], [-1]] if vartype == "SPIN" else [[1], [0], [0]]).repeat(30, 1)
    sample = spimtorch.SpimSampler().sample
    cold = sample(bqm, initial_states=(rows, range(30)), beta_schedule=[20] * 5, seed=0)
    assert np.array_equal(cold.record.sample, rows)
    assert (cold.info["rank"] == 1) == (density == 1)
    ramp = dict(zip(range(29, -1, -1), [1] * 10 + [rows[1, 0]] * 20, strict=True))
    tiled = sample(
        bqm, initial_states=ramp, initial_states_generator="tile", num_reads=40, num_sweeps=0
    )
    assert list(map(dict, tiled.samples())) == [ramp] * 40


def test_a_schedule_sets_the_temperature():
    sample, fields = spimtorch.SpimSampler().sample_ising, dict.fromkeys(range(4000), 1)
    options = {
        "beta_schedule": [0, 3, 0.5],
        "beta_schedule_type": "custom",
        "num_sweeps_per_beta": 20,
    }
    energy = sample(fields, {}, seed=0, **options).first.energy
    assert energy / 4000 == pytest.approx(-np.tanh(0.5), abs=4 / 4000**0.5)
    for wrong in ({"num_sweeps": 7}, {"beta_schedule_type": "linear"}, {"beta_schedule": [-1]}):
        with pytest.raises(ValueError, match="schedule"):
            sample(fields, {}, **options | wrong)
