"""The parts of `sampler_speed` that need MNIST: an epoch's cost, and mixing on a digit model."""

import tempfile
import time
from functools import partial

import numpy as np
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import spimtorch
from experiments.common import Experiment, fastest, table, threads
from spimtorch import MulticomponentHamiltonian
from spimtorch.data import SpinData
from spimtorch.learning.machines import bias_for_means
from spimtorch.sampling import Chains, Sampler, effective_sample_size, r_hat
from spimtorch.training import train

BATCH = 100
RULES = {"heat_bath": 4, "metropolis": 4, "multi_flip": 200}  # sweeps between records


def bare_epoch(data: SpinData, steps: int) -> float:
    """Seconds for CD-1 on the same centred model, kernel and optimiser, and nothing else."""
    h = MulticomponentHamiltonian.random(794, 100, bias=True, amplitude_std=0.01)
    mean, sampler = data.train.float().mean(0), Sampler(one_hot=data.layout.one_hot)
    bias = bias_for_means(mean).requires_grad_()
    optimiser = torch.optim.Adam([h.weights, h.amplitudes, bias], lr=2e-3, fused=True)
    batches = data.train.float().split(BATCH)[:steps]
    start = time.perf_counter()
    for step, batch in enumerate(batches):
        fields = bias - (h.weights * (h.amplitudes @ mean)) @ h.amplitudes
        h.bias.data = fields.detach()
        spins = torch.cat([batch, sampler.step(h, Chains(batch, step=step)).spins])
        energies = -0.5 * (spins @ h.amplitudes.T).square() @ h.weights - spins @ fields
        optimiser.zero_grad()
        (energies[:BATCH].mean() - energies[BATCH:].mean()).backward()
        optimiser.step()
    return time.perf_counter() - start


def epoch(experiment: Experiment) -> None:
    """A whole epoch is the time from one validation's TensorBoard event to the next."""
    data, config = experiment.data(), experiment.config()
    config.trainer["max_epochs"] = 2 if experiment.quick else 4
    whole, bare = [], []
    for _ in range(1 if experiment.quick else 3):
        with tempfile.TemporaryDirectory() as folder:
            train(config, folder)
            events = EventAccumulator(folder).Reload().Scalars("val/accuracy")
        whole += np.diff([event.wall_time for event in events]).tolist()
        bare += [bare_epoch(data, events[0].step) for _ in events[1:]]
    rows = [
        [name, f"{pick(whole):.2f} s", f"{pick(bare):.2f} s", f"{pick(whole) / pick(bare):.2f}"]
        for name, pick in ((f"fastest of {len(whole)}", min), ("median", np.median))
    ]
    experiment.publish("epoch", table(["Epoch", "`spimtorch train`", "Bare loop", "Ratio"], rows))


def mixing(experiment: Experiment) -> None:
    folder = experiment.train("fig4/digit0", "experiment=paper_sampling", "data.digit=0")[1]
    h, rows = spimtorch.load(folder / "model.safetensors"), []
    records = 4 if experiment.quick else 1000
    start = spimtorch.sample(h, 64, 5 * records).state
    for rule, stride in RULES.items():
        run = partial(spimtorch.sample, h, start, records * stride, rule=rule)
        energies = run(record_every=stride).trajectory.energies
        with threads(1):
            seconds = fastest({rule: run}, 2)[rule]
        size = float(effective_sample_size(energies))
        rows.append(
            [
                f"`{rule}`",
                f"{64 * records * stride / size:,.1f}",
                f"{size / seconds:,.0f}",
                f"{r_hat(energies):.3f}",
            ]
        )
    experiment.publish(
        "mixing",
        table(
            ["Rule", "Sweeps for one effective sample", "Effective samples a second", "R-hat"], rows
        ),
    )
