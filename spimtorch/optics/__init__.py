"""The spatial photonic Ising machine: an emulated bench, and a layer that reads energies on one."""

from spimtorch.optics.bench import Bench, Patterns
from spimtorch.optics.calibration import Calibration, calibrate, probe_patterns
from spimtorch.optics.camera import Camera
from spimtorch.optics.devices import AmplitudeModulator, Beam, Lens, PhaseModulator
from spimtorch.optics.emulator import Emulator
from spimtorch.optics.layer import SPIM, Budget
from spimtorch.optics.presets import build_emulator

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
    "Patterns",
    "PhaseModulator",
    "build_emulator",
    "calibrate",
    "probe_patterns",
]
