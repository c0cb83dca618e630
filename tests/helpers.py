"""References that do not use the code under test."""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from scipy import stats

from spimtorch import MulticomponentHamiltonian

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
SIGNIFICANCE = 1e-4
# A few seconds of training: 7 × 7 digits and a small rank.
TINY = [
    "experiment=classify",
    "data.size=7",
    "model.rank=6",
    "data.batch_size=500",
    "trainer.max_epochs=2",
]
ONE_SLURM_TASK = {"SLURM_NTASKS": "1", "SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "job"}
ONE_SLURM_TASK |= dict.fromkeys(["SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"], "0")
DARK = {"defaults": ["paper"], "camera": {"read_noise_e": 1e7}}


class Interferometer:
    """An ideal bench of any size, which counts its frames."""

    frame_rate_hz = 10.0

    def __init__(self, settling_s=0.0):
        self.frames, self.settling_s = 0, settling_s

    def reference_frame(self):
        return torch.ones(1, 1)

    def capture(self, patterns):
        field = (patterns.slm1() * torch.exp(1j * patterns.slm2())).mean(-1)
        self.frames += field.numel()
        return (patterns.exposures * field.abs().square())[..., None, None]


def all_states(size, dtype=torch.float64):
    return torch.tensor(list(itertools.product([-1, 1], repeat=size)), dtype=dtype)


def random_spins(*shape, seed=0, dtype=torch.float64):
    return 2 * torch.randint(2, shape, generator=torch.Generator().manual_seed(seed)).to(dtype) - 1


def random_model(size=5, rank=3, bias=True, dtype=torch.float64, seed=0, scale=0.45):
    """Mixed-sign weights, amplitudes of both signs, and an offset."""
    generator = torch.Generator().manual_seed(seed)
    signs = torch.tensor([-1.0, 1.0]).repeat(rank)[:rank]
    weights = signs * (0.5 + torch.rand(rank, generator=generator))
    amplitudes = scale * torch.randn(rank, size, generator=generator)
    fields = 0.4 * torch.randn(size, generator=generator) if bias else None
    return MulticomponentHamiltonian(weights, amplitudes, fields, 0.7).to(dtype)


def dense_energies(h, spins):
    """H through the dense J, in float64."""
    weights, amplitudes, spins = (x.cpu().double() for x in (h.weights, h.amplitudes, spins))
    couplings = torch.einsum("k,ki,kj->ij", weights, amplitudes, amplitudes)
    energies = h.offset.item() - 0.5 * torch.einsum("...i,ij,...j->...", spins, couplings, spins)
    return energies if h.bias is None else energies - spins @ h.bias.cpu().double()


def gibbs_p_value(spins, energies, temperature=1.0, allowed=None):
    """Pearson's test of independent samples against exp(-energies / T) over `all_states`."""
    size = spins.shape[-1]
    codes = (torch.as_tensor(spins).cpu() > 0).long() @ 2 ** torch.arange(size - 1, -1, -1)
    counts = torch.bincount(codes, minlength=2**size).numpy()
    logits = -energies.detach().numpy() / temperature
    if allowed is not None:
        if counts[~allowed.numpy()].any():
            return 0.0
        counts, logits = counts[allowed.numpy()], logits[allowed.numpy()]
    expected = np.exp(logits - logits.max())
    expected *= counts.sum() / expected.sum()
    rare = expected < 5
    if rare.any():
        counts, expected = (np.append(x[~rare], x[rare].sum()) for x in (counts, expected))
    return stats.chisquare(counts, expected).pvalue


def python(*arguments, **options):
    """Run a new interpreter, which must succeed, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
