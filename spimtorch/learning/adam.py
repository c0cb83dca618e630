"""Adam without the checks that take longer than its arithmetic on a small model."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim.adam import adam


class LeanAdam(torch.optim.Adam):
    """torch's fused Adam, with its state and its results. The first step is torch's own."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        pending = [p for group in self.param_groups for p in group["params"] if p.grad is not None]
        if not all(p in self.state for p in pending) or hasattr(self, "grad_scale"):
            super().step()  # it makes the state, and knows about scaled gradients
            return loss
        with torch.no_grad():
            for group in self.param_groups:
                parameters = [p for p in group["params"] if p.grad is not None]
                means, squares, steps = (
                    [self.state[p][key] for p in parameters]
                    for key in ("exp_avg", "exp_avg_sq", "step")
                )
                settings = {key: group[key] for key in ("lr", "weight_decay", "eps", "fused")}
                adam(
                    parameters,
                    [p.grad for p in parameters],
                    means,
                    squares,
                    [],
                    steps,
                    amsgrad=False,
                    beta1=group["betas"][0],
                    beta2=group["betas"][1],
                    maximize=False,
                    **settings,
                )
        return loss
