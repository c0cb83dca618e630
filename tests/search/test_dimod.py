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
