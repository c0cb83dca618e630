"""Models as users change them."""

import torch
from torch import nn
from torch.nn.utils import parametrize, prune

from spimtorch import MulticomponentHamiltonian
from spimtorch.models import Layout
from tests.helpers import all_states, random_model

SIZE = 5
STATES = all_states(SIZE)
LABELLED = Layout((3,), 2)
ONE_HOT = STATES[:, 3] != STATES[:, 4]


class Quartic(MulticomponentHamiltonian):
    """Its forward does not know the keyword `validate`."""

    def __init__(self):
        super().__init__(**random_model().state_dict())
        self.strength = nn.Parameter(torch.tensor(0.01, dtype=torch.float64))

    def forward(self, spins):
        return super().forward(spins) - self.strength * spins.sum(-1) ** 4


def with_a_hook():
    h = random_model()
    h.register_forward_hook(lambda _, given, energies: energies + given[0][..., :3].prod(-1))
    return h


def pruned():
    h = random_model()
    prune.l1_unstructured(h, "amplitudes", 0.4)
    return h


def parametrised():
    h = random_model()
    parametrize.register_parametrization(h, "amplitudes", nn.Tanh())
    return h


class Network(nn.Module):
    """An energy that is no Hamiltonian at all."""

    num_spins = SIZE

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.layers = nn.Sequential(nn.Linear(SIZE, 4), nn.Tanh(), nn.Linear(4, 1)).double()

    def forward(self, spins):
        return 3 * self.layers(spins)[:, 0]


CHANGED = [Quartic, with_a_hook, Network]
MODELS = [random_model, pruned, parametrised, *CHANGED]
