"""Training under Lightning, and in a plain loop that shares only the sampler with the package."""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader

from spimtorch.learning import (
    Rates,
)
from spimtorch.learning.trainer import quiet_lightning
from spimtorch.sampling import Chains, Sampler
from tests.helpers import random_spins
from tests.learning.contract.models import SIZE

RATE = 0.05
SGD = Rates("sgd", RATE, RATE, RATE)
BATCHES = random_spins(48, SIZE).split(8)


def contrast(h, batch, step, one_hot=()):
    chains = Sampler(one_hot=one_hot).step(h, Chains(batch, 0, step)).spins
    return h(batch).mean() - h(chains).mean()


def plain_loop(h, loss=contrast, optimizer=None, scheduler=None, clip=None, every=1, rows=BATCHES):
    optimizer = optimizer or torch.optim.SGD(h.parameters(), RATE)
    for step, batch in enumerate(rows):
        (loss(h, batch, step) / every).backward()
        if (step + 1) % every == 0:
            if clip:
                nn.utils.clip_grad_norm_(h.parameters(), clip)
            optimizer.step()
            optimizer.zero_grad()
            if scheduler:
                scheduler.step()
    return list(h.parameters())


def trainer_with(**options):
    usual = {"accelerator": "cpu", "max_epochs": 1, "logger": False, "num_sanity_val_steps": 0}
    quiet = dict.fromkeys(["enable_checkpointing", "enable_progress_bar"], False)
    with quiet_lightning():
        return lightning.Trainer(**usual | quiet | options, enable_model_summary=False)


def trained(learner, loader=None, **options):
    with quiet_lightning():
        trainer_with(**options).fit(learner, loader or DataLoader(torch.cat(BATCHES), 8))
    return list(learner.machine.parameters())
