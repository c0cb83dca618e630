"""Tempered chains in learning, and the commands that say when chains or estimates disagree."""

import json

import numpy as np
import pytest
import torch

import spimtorch
from experiments.block_models import curie_weiss, first_order
from spimtorch.learning import PersistentContrastiveDivergence, machine_from, settled_likelihood
from spimtorch.models import Layout, RestrictedBoltzmannMachine
from spimtorch.sampling import ConvergenceWarning
from spimtorch.training import load_config, train
from tests.helpers import FIXTURES, SIGNIFICANCE, TINY, all_states, gibbs_p_value


def deep_wells(hidden):
    """Six spins with two mirror-image modes that single flips hardly ever leave."""
    ones, bias = torch.ones(1, 6), torch.full((6,), 0.05)
    if not hidden:
        h = spimtorch.MulticomponentHamiltonian([0.8], ones, bias)
        return machine_from(h, Layout((6,)))
    model = RestrictedBoltzmannMachine(
        torch.tensor([0.7]), ones, torch.ones(1, 4), bias, torch.zeros(4)
    )
    return machine_from(model.to_hamiltonian(), Layout((6,), hidden=4))


@pytest.mark.parametrize("hidden", [False, True])
def test_tempered_chains_reach_the_models_distribution_where_plain_ones_do_not(hidden):
    machine, p_values = deep_wells(hidden), []
    energies = machine.free_energies(all_states(6, torch.float32)).double()
    for rungs in (1, 4):
        learner = PersistentContrastiveDivergence(machine, chains=300, rungs=rungs, hottest=8.0)
        for _ in range(300):
            learner.negative_phase(-torch.ones(2, 6))
        p_values.append(gibbs_p_value(learner.chains.spins[::rungs], energies))
    assert p_values[0] < SIGNIFICANCE < p_values[1] and 0.1 < learner.swap_rate < 1


@pytest.mark.usefixtures("brief_pictures")
def test_a_tempered_run_resumes_exactly(tmp_path):
    settings = [
        *TINY,
        "objective=pcd",
        "sampler.chains=10",
        "sampler.rungs=3",
        "sampler.hottest=1.1",
    ]
    train(load_config([*settings, "trainer.max_epochs=1"]), tmp_path / "parts")
    for name in ("parts", "whole"):
        train(load_config(settings), tmp_path / name)
    assert len({(tmp_path / x / "history.json").read_text() for x in ("parts", "whole")}) == 1
    with pytest.raises(ValueError, match="needs objective=pcd"):
        train(load_config([*TINY, "sampler.rungs=3"]), tmp_path / "cd")


def test_the_likelihood_is_lengthened_until_its_estimates_meet():
    model = curie_weiss(200, 1.5, 20)
    machine, spins = machine_from(model.hamiltonian(), Layout((200,))), torch.ones(4, 200)
    found = settled_likelihood(machine, spins, spins, steps=1)
    exact = -machine.free_energies(spins)[0].item() - model.log_partition
    assert found.converged and found.steps > 4
    assert abs(found.forward.value - exact) < 4 * found.forward.error


def test_estimates_that_do_not_meet_are_called_so(cli):
    machine = machine_from(first_order(1000).hamiltonian(), Layout((1000,)))
    machine.model.weights *= 1.1
    spins = torch.ones(4, 1000)
    with pytest.warns(ConvergenceWarning, match="neither can be cited"):
        found = settled_likelihood(
            machine, spins, torch.cat([spins, -spins]), steps=50, time_limit=0, exact=False
        )
    assert not found.converged
    status, out, _ = cli("evaluate", FIXTURES / "v1", "--likelihood", 20, "--json")
    assert status == 0 and json.loads(out)["likelihood_converged"]


def test_the_sample_command_warns_of_stuck_chains_and_offers_equilibrium(cli):
    model = curie_weiss(300, 1.5, 0.5)
    spimtorch.save(model.hamiltonian(), "magnet.safetensors")
    status, _, err = cli("sample", "magnet.safetensors")
    assert status == 0 and "chains disagree" in err and "--equilibrium" in err
    assert cli("sample", "magnet.safetensors", "--temperature", 3)[2] == ""
    status, out, err = cli("sample", "magnet.safetensors", "--equilibrium", "--chains", 2000)
    assert status == 0 and not err and f"log Z = {model.log_partition:.3f}"[:-1] in out
    share = (np.load("samples.npy").sum(1) > 0).mean()
    assert abs(share - model.mean(lambda x: x[:, 0] > 0)) < 4 * 0.5 / 2000**0.5
    assert (
        "leave out --optics"
        in cli("sample", "magnet.safetensors", "--equilibrium", "--optics", "ideal")[2]
    )


def test_equilibrium_samples_keep_each_rows_label(cli):
    status, out, _ = cli("sample", FIXTURES / "v1", "--equilibrium", "--chains", 3)
    assert status == 0 and out.count("log Z") == 3
    assert np.load("samples.npy")[:, -10:].argmax(1).tolist() == [0, 1, 2]
