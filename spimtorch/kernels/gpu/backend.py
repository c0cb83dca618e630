"""The Triton back end. Nothing here reads a value from the device."""

import numpy as np
import torch
from torch import Tensor

from spimtorch.kernels.backend import Backend
from spimtorch.kernels.chains import Chains
from spimtorch.kernels.gpu.launch import launch, signed
from spimtorch.kernels.gpu.low_rank import sweep_kernel
from spimtorch.kernels.moves import Moves
from spimtorch.models import MulticomponentHamiltonian


class TritonBackend(Backend):
    """Heat-bath and Metropolis. Half-precision models are sampled in float32."""

    def __init__(self, energy: MulticomponentHamiltonian, chains: Chains, moves: Moves) -> None:
        super().__init__(energy, chains, moves)
        dtype = torch.promote_types(energy.amplitudes.dtype, torch.float32)
        weights = energy.weights.detach().to(dtype).contiguous()
        amplitudes = energy.amplitudes.detach().T.to(dtype).contiguous()
        diagonal = (amplitudes.square() * weights).sum(1)
        bias = torch.zeros_like(diagonal) if energy.bias is None else energy.bias.detach().to(dtype)
        members, starts = moves.flat_groups()
        single = np.ones(energy.num_spins, np.float32)
        single[members] = 0
        # One more member, because an empty tensor has no address to pass.
        host = single, np.append(members, 0).astype(np.int32), starts.astype(np.int32)
        alone, *groups = (torch.from_numpy(x).to(weights.device, non_blocking=True) for x in host)
        self.model = amplitudes, weights, torch.stack([bias, diagonal, alone.to(dtype)], 1), *groups
        self.codes = chains.codes().T.contiguous()
        self.projections = weights.new_zeros(len(chains.spins), energy.rank)

    def advance(self, temperatures: Tensor, step: int, refresh: bool) -> None:
        (size, count), rank = self.codes.shape, self.projections.shape[1]
        launch(
            sweep_kernel,
            self.projections,
            count,
            rank,
            *self.model,
            self.codes,
            self.projections,
            temperatures.contiguous(),
            size,
            rank,
            count,
            len(self.moves.one_hot),
            len(temperatures),
            signed(self.chains.seed),
            self.chains.first_chain,
            step,
            int(refresh),
            HEAT_BATH=self.moves.rule == "heat_bath",
        )

    def spins(self) -> Tensor:
        return self.codes.T.sign().to(self.chains.spins.dtype).contiguous()
