"""The spatial photonic Ising machine: an emulated bench, and the ways to read one."""

from spimtorch.optics.bench import Bench, Patterns
from spimtorch.optics.calibration import Calibration, calibrate, probe_patterns
from spimtorch.optics.camera import Camera
from spimtorch.optics.devices import AmplitudeModulator, Beam, Lens, PhaseModulator
from spimtorch.optics.emulator import Emulator
from spimtorch.optics.layer import SPIM
from spimtorch.optics.linear_layer import LinearSPIM, optical_layer
from spimtorch.optics.meter import Budget, Meter, OpticsWarning
from spimtorch.optics.presets import build_emulator
from spimtorch.optics.readouts import LinearReadout, PairReadout, Readout

__all__ = [
    "SPIM",
    "AmplitudeModulator",
    "Beam",
    "Bench",
    "Budget",
    "Calibration",
    "Camera",
    "Emulator",
    "Lens",
    "LinearReadout",
    "LinearSPIM",
    "Meter",
    "OpticsWarning",
    "PairReadout",
    "Patterns",
    "PhaseModulator",
    "Readout",
    "build_emulator",
    "calibrate",
    "optical_layer",
    "probe_patterns",
]
