"""The Triton back end. Nothing here reads a value from the device."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from spimtorch.kernels.backend import Backend
from spimtorch.kernels.chains import Chains
from spimtorch.kernels.gpu.launch import BLOCK, launch, signed, sweep_shape
from spimtorch.kernels.gpu.low_rank import sweep_kernel
from spimtorch.kernels.moves import Moves
from spimtorch.models import MulticomponentHamiltonian
from spimtorch.models.precision import working_precision


class TritonBackend(Backend):
    """Half-precision models are sampled in float32."""

    def __init__(
        self,
        energy: MulticomponentHamiltonian,
        chains: Chains,
        moves: Moves,
        chain_fields: Tensor | None = None,
    ) -> None:
        super().__init__(energy, chains, moves, chain_fields)
        like, (count, size) = working_precision(energy.weights), chains.spins.shape
        self.shape = sweep_shape(energy.rank, like.element_size(), None if like.is_cuda else count)
        self.model = _pack(energy, moves, self.shape["RANK"])
        padding = 0, -size % BLOCK, 0, -count % self.shape["CHAINS"]
        self.codes = functional.pad(chains.codes(), padding, value=2)
        self.projections = like.new_zeros(len(self.codes), 2, self.shape["RANK"])
        self.padded_fields = self.projections  # any address will do where none is read
        if chain_fields is not None:
            self.padded_fields = functional.pad(chain_fields, padding).contiguous()

    def advance(self, temperatures: Tensor, step: int, refresh: bool) -> None:
        count, size = self.codes.shape
        launch(
            sweep_kernel,
            self.projections,
            count,
            self.shape,
            *self.model,
            self.codes,
            self.projections,
            functional.pad(temperatures, (0, count - temperatures.shape[1])).T.contiguous(),
            size // BLOCK,
            len(self.moves.one_hot),
            len(temperatures),
            min(max(round(self.flip_probability * 2**31), 1), 2**31 - 1),
            signed(self.chains.seed),
            self.chains.first_chain,
            step,
            int(refresh),
            self.padded_fields,
            FIELDS=self.chain_fields is not None,
            RULE=self.moves.rule,
        )

    def spins(self) -> Tensor:
        count, size = self.chains.spins.shape
        return self.codes[:count, :size].sign().to(self.chains.spins.dtype)


def _pack(h: MulticomponentHamiltonian, moves: Moves, rank: int) -> tuple[Tensor, ...]:
    """The kernel's first six arguments."""
    spare = -h.num_spins % BLOCK
    weights = functional.pad(working_precision(h.weights.detach()), (0, rank - h.rank))
    amplitudes = functional.pad(h.amplitudes.detach().to(weights), (0, spare, 0, rank - h.rank))
    tiles = amplitudes.unflatten(1, (-1, BLOCK)).transpose(0, 1).contiguous()
    # In float64, which torch's TF32 setting cannot reach.
    couplings = ((tiles.double().mT * weights.double()) @ tiles.double()).to(weights)
    members, starts = moves.flat_groups()
    single = np.ones(h.num_spins, np.float32)
    single[members] = 0
    # One more member, because an empty tensor has no address to pass.
    host = single, np.append(members, 0).astype(np.int32), starts.astype(np.int32)
    alone, *groups = (torch.from_numpy(x).to(weights.device, non_blocking=True) for x in host)
    bias = torch.zeros_like(alone) if h.bias is None else h.bias.detach()
    bias, alone = (functional.pad(x.to(weights), (0, spare)).view(-1, BLOCK) for x in (bias, alone))
    terms = torch.stack([bias, couplings.diagonal(dim1=1, dim2=2), alone], dim=1)
    return tiles, weights, couplings.triu(1).contiguous(), terms, *groups
