"""Exposures on every preset, and what a real camera and modulator do behind slmsuite."""

import numpy as np
import pytest
import torch
from slmsuite.hardware.cameras.camera import Camera
from slmsuite.hardware.cameras.simulated import SimulatedCamera
from slmsuite.hardware.slms.simulated import SimulatedSLM

import spimtorch
from spimtorch.optics import SPIM, OpticsWarning, SlmsuiteBench
from tests.helpers import random_model, random_spins


class CountingCamera(SimulatedCamera):
    """It flushes as most drivers do, and notes the exposure of each frame that it takes."""

    flush = Camera.flush

    def __init__(self, slm, **options):
        super().__init__(slm, bitdepth=16, **options)
        self.taken = []

    def _get_image_hw(self, *arguments, **options):
        self.taken.append(self.exposure_s)
        return super()._get_image_hw(*arguments, **options)


def error(layer, spins):
    """The rms error of the energies, over their spread."""
    exact = layer.hamiltonian(spins)
    return ((layer(spins) - exact).square().mean().sqrt() / exact.std()).item()


def error_on(slm, camera):
    h = random_model(25, 3, bias=False)
    return error(SPIM(h, SlmsuiteBench(slm, camera, 25)), random_spins(8, 25))


@pytest.fixture(scope="module")
def model_and_states():
    generator = torch.Generator().manual_seed(0)
    amplitudes = torch.randn(12, 150, generator=generator, dtype=torch.float64) / 150**0.5
    h = spimtorch.MulticomponentHamiltonian(torch.tensor([1.0, -1.0] * 6).double(), amplitudes)
    noise = torch.where(torch.rand(60, 150, generator=generator) < 0.1, -1, 1)
    return h.requires_grad_(False), {
        "random": random_spins(60, 150),
        "thermal": spimtorch.sample(h, chains=60, sweeps=100, temperature=1.0).spins.double(),
        "ordered": amplitudes.sign().repeat(5, 1) * noise,
    }


@pytest.mark.parametrize(
    ("preset", "limit"),
    [("ideal", 1e-9), ("paper", 0.03), ("rough", 0.5), ("single_slm", 0.05), ("multiplexed", 0.05)],
)
def test_auto_expose_suits_every_kind_of_state(model_and_states, preset, limit):
    h, states = model_and_states
    layer = SPIM(h, preset)
    for kind, spins in states.items():
        layer.auto_expose(spins)
        assert error(layer, spins) < limit, kind


def test_a_self_exposing_layer_keeps_shared_exposures_close(model_and_states):
    h, states = model_and_states
    layer = SPIM(h, "multiplexed", self_exposing=True)
    layer.auto_expose(states["thermal"])
    layer(states["thermal"])
    exposures = layer.patterns(states["thermal"]).exposures
    assert exposures.max() < 2.01 * exposures.min()


@pytest.mark.parametrize("noise", [0, 0.01])
def test_with_the_laser_off_the_search_ends_soon(noise):
    slm = SimulatedSLM((64, 64))
    generator = np.random.default_rng(0)
    read = {"read": lambda full: full * generator.normal(0.05, noise, full.shape)}
    camera = CountingCamera(slm, gain=0, noise=read)
    camera.set_exposure(1e-3)
    with pytest.raises(ValueError, match="laser is on"):
        SlmsuiteBench(slm, camera, 25)
    assert max(camera.taken) <= 10 and sum(camera.taken) < 200 and camera.get_exposure() == 1e-3


def test_software_binning_does_not_blur_the_spot():
    slm = SimulatedSLM((64, 64))
    camera = SimulatedCamera(slm, bitdepth=16)
    camera.set_binning(4)
    assert error_on(slm, camera) < 0.03 and camera.binning == (4, 4)


def test_the_response_is_undone_after_the_wavefront_correction():
    y, x = np.mgrid[-1:1:64j, -1:1:64j]
    source = {"phase": 12 * x * x + 8 * x * y * y + 4 * y, "amplitude": np.ones((64, 64))}
    slm = SimulatedSLM((64, 64), gamma_sim=1.15 * np.arange(256) / 256, source=source)
    assert error_on(slm, SimulatedCamera(slm, bitdepth=16)) < 0.02


def test_flushed_frames_are_in_the_budget():
    slm = SimulatedSLM((64, 64))
    camera = CountingCamera(slm)
    layer = SPIM(random_model(25, 3, bias=False), SlmsuiteBench(slm, camera, 25))
    camera.taken.clear()
    layer(random_spins(2, 25))
    assert layer.budget == pytest.approx((len(camera.taken), sum(camera.taken)))


def test_light_that_fails_after_a_measurement_is_reported():
    slm = SimulatedSLM((64, 64))
    camera = SimulatedCamera(slm, bitdepth=16)
    layer = SPIM(random_model(25, 3, bias=False), SlmsuiteBench(slm, camera, 25))
    spins = random_spins(2, 25)
    layer(spins)
    camera.gain = 0
    with pytest.warns(OpticsWarning, match="lost most of its light"):
        layer(spins)
