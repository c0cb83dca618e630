"""Training honours the user's optimiser, scheduler, clipping and accumulation.

Each case trains under Lightning, with the fast path on and off, and must end at the parameters of
`plain_loop`.
"""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

from spimtorch.learning import (
    ContrastiveDivergence,
    Rates,
)
from tests.helpers import random_model
from tests.learning.contract.loops import (
    RATE,
    SGD,
    plain_loop,
    trained,
)


@pytest.mark.parametrize("way", ["given", "returned", "added"])
def test_an_optimiser_and_a_scheduler(way, fast):
    optimizer = partial(torch.optim.RMSprop, lr=0.02, weight_decay=0.1)
    scheduler = partial(torch.optim.lr_scheduler.StepLR, step_size=2, gamma=0.3)

    class Own(ContrastiveDivergence):
        def configure_optimizers(self):
            made = optimizer(self.parameters()) if way == "returned" else None
            made = made or super().configure_optimizers()
            return [made], [{"scheduler": scheduler(made), "interval": "step"}]

    h = random_model()
    if way == "given":
        learner = ContrastiveDivergence(h, optimizer=optimizer, scheduler=scheduler, fast_path=fast)
    else:
        learner = Own(h, SGD, fast_path=fast)
    h = random_model()
    made = torch.optim.SGD(h.parameters(), RATE) if way == "added" else optimizer(h.parameters())
    assert_close(trained(learner), plain_loop(h, optimizer=made, scheduler=scheduler(made)))


def test_the_half_life_reaches_a_returned_optimiser_and_a_rate_set_by_hand_stays(fast):
    class Own(ContrastiveDivergence):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), RATE)

        def on_before_optimizer_step(self, optimizer):
            if self.global_step == 2:
                optimizer.param_groups[0]["lr"] *= 3

    h = random_model()
    optimizer = torch.optim.SGD(h.parameters(), RATE)
    factors = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda n: 0.5 ** (n / 4) * 3 ** (n > 1))
    learner = Own(random_model(), Rates(half_life_steps=4), fast_path=fast)
    assert_close(trained(learner), plain_loop(h, optimizer=optimizer, scheduler=factors))


def test_manual_optimisation_follows_the_schedule(fast):
    class Manual(ContrastiveDivergence):
        def training_step(self, batch, index):
            self.optimizers().zero_grad()
            self.manual_backward(super().training_step(batch, index))
            self.optimizers().step()

    learner = Manual(random_model(), SGD, schedule=lambda step: 0.5**step, fast_path=fast)
    learner.automatic_optimization = False
    h = random_model()
    optimizer = torch.optim.SGD(h.parameters(), RATE)
    halving = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    assert_close(trained(learner), plain_loop(h, optimizer=optimizer, scheduler=halving))


@pytest.mark.parametrize(("clip", "every"), [(0.05, 1), (None, 3), (0.05, 2)])
def test_clipping_and_accumulation_under_adam(clip, every, fast):
    learner = ContrastiveDivergence(random_model(), Rates("adam", *[RATE] * 3), fast_path=fast)
    found = trained(learner, gradient_clip_val=clip, accumulate_grad_batches=every)
    h = random_model()
    optimizer = torch.optim.Adam(h.parameters(), RATE)
    assert_close(found, plain_loop(h, optimizer=optimizer, clip=clip, every=every))
