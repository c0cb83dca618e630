"""One contract for every bench, and the phase-only ones against a plain FFT and slmsuite."""

import json
import math

import numpy as np
import pytest
import torch
from PIL import Image
from slmsuite.hardware.cameras.simulated import SimulatedCamera
from slmsuite.hardware.slms.simulated import SimulatedSLM

import spimtorch
from spimtorch.optics import (
    SPIM,
    Bench,
    Patterns,
    PhaseModulator,
    Recorder,
    SlmsuiteBench,
    build_emulator,
    calibrate_from_file,
    load_recording,
    optical_layer,
    probe_patterns,
    save_masks,
)
from tests.helpers import random_model, random_spins

SMALL = {"pixels": [256, 192]}
COLOURS = {"regions": 3, "wavelengths_nm": [450, 532]}
EMULATED = {
    "paper": "paper",
    "single_slm": "single_slm",
    "multiplexed": {"defaults": ["multiplexed"], "encoding": {"regions": 4}},
    "by wavelength": {"defaults": ["multiplexed"], "encoding": COLOURS},
}
FAULTY = {
    "beam": {"waist_mm": 1.5},
    "slm2": {
        "macropixel": 8,
        "bits": 6,
        "range_rad": 6.4,
        "depth_error": 0.05,
        "unmodulated": 0.04,
        "fill_factor": 0.9,
    },
    "lens": {"zernike_rad": {4: 0.2}},
    "camera": {"detector_pixels": 3, "samples_per_pixel": 1},
}


def simulated_devices(size=128, depth=None, **camera):
    """The camera's pixels are those of an FFT of the SLM."""
    slm = SimulatedSLM((size, size), gamma_sim=depth, wav_um=0.532)
    return slm, SimulatedCamera(slm, bitdepth=14, **camera)


def bench_of(name, macropixels):
    if name == "slmsuite":
        return SlmsuiteBench(*simulated_devices(), macropixels)
    return build_emulator(macropixels, EMULATED[name])


def some_patterns(size, components, states=2):
    generator = torch.Generator().manual_seed(0)
    amplitudes = 2 * torch.rand(components, size, generator=generator, dtype=torch.float64) - 1
    return Patterns.binary(
        amplitudes, random_spins(states, size), torch.full((components,), 4.0).double()
    )


@pytest.mark.parametrize("name", [*EMULATED, "slmsuite"])
class TestEveryBench:
    def test_frames_are_squared_sums_in_units_of_the_reference(self, name):
        bench, patterns = bench_of(name, 20), some_patterns(20, 5)
        assert isinstance(bench, Bench) and bench.frame_rate_hz > 0
        reference, frames = bench.reference_frame(), bench.capture(patterns)
        assert frames.shape == (2, 5, *reference.shape) and reference.max() == pytest.approx(1)
        exact = 4 * (patterns.spins @ patterns.amplitudes.T / 20).square()
        torch.testing.assert_close(
            frames.sum((2, 3)) / reference.sum(), exact, atol=0.01, rtol=0.05
        )

    @pytest.mark.parametrize("readout", ["energy", "linear", "pairs"])
    def test_each_readout_gives_the_energies_and_counts_exposures(self, name, readout):
        h, spins = random_model(12, 3), random_spins(20, 12)
        bench = bench_of(name, 13 if readout == "energy" else 30)
        layer = optical_layer(h, bench, readout)
        with torch.no_grad():
            layer.auto_expose(spins)
            layer(spins)
            layer.meter.frames_used = 0
            assert (layer(spins) - h(spins)).std() < 0.1 * h(spins).std()
        shown = {"energy": 5, "linear": 4, "pairs": 8}[readout]
        assert layer.budget.frames == 20 * math.ceil(
            shown / getattr(bench, "components_an_exposure", 1)
        )

    def test_patterns_of_another_size_are_refused(self, name):
        with pytest.raises(ValueError, match="patterns have 7"):
            bench_of(name, 8).capture(some_patterns(7, 1))


def fft_frames(bench, patterns, wavelengths, padded=1024):
    """The middle of each spot, from a whole plane that is drawn here pixel by pixel."""
    tiling, side, count = bench.tiling, bench.grid.side, len(patterns.amplitudes)
    light = bench._illumination().numpy()  # which the two-modulator bench's tests cover
    y, x = np.indices(light.shape)
    height, width = bench.grid.rows * side, bench.grid.columns * side
    region = y // height * tiling.across + x // width
    spin = y % height // side * bench.grid.columns + x % width // side
    values = np.zeros((region.max() + 1, spin.max() + 1))
    values[:count, : bench.grid.size] = bench._shown(patterns).amplitudes * patterns.spins[0]
    a, b = np.array([*tiling.carriers, *[(0, 0)] * 9])[region].transpose(2, 0, 1)
    signed = values[region, spin]
    phase = np.pi * (signed < 0) + (-1) ** (x + y) * np.arccos(0.98 * np.abs(signed))
    phase = (phase + 2 * np.pi * (signed != 0) * (a * x + b * y) / side + 1e-9) % (2 * np.pi)
    depth = 1.05 * 532 / np.array([*wavelengths, *[532] * 9])[region]
    field = light * (0.96 * np.exp(1j * depth * np.round(phase / 6.4 * 63) / 63 * 6.4) + 0.04)
    frames = []
    for k, (a, b) in enumerate(tiling.carriers[:count]):
        lit = region < tiling.regions if len(set(wavelengths)) == 1 else region == k
        plane = np.fft.fft2(field * lit, (padded, padded))
        envelope = np.sinc(0.9**0.5 * a / side) * np.sinc(0.9**0.5 * b / side)
        scale = 0.9 * 12.5**2 / (wavelengths[k] * 300) * envelope
        frames.append(np.abs(scale * plane[b * padded // side, a * padded // side]) ** 2 * 3.45**2)
        for other in {*range(tiling.regions)} - {k} if len(set(wavelengths)) > 1 else ():
            # Another wavelength adds its intensity, from a point between the FFT's.
            own, focal = wavelengths[k], wavelengths[other] * 300
            u = (own * 300 * a / side + 300 * 12.5 * (own - wavelengths[other])) / focal
            v = own * 300 * b / side / focal
            total = (field * (region == other) * np.exp(-2j * np.pi * (u * x + v * y))).sum()
            envelope = np.sinc(0.9**0.5 * u) * np.sinc(0.9**0.5 * v)
            frames[-1] += np.abs(0.9 * 12.5**2 / focal * envelope * total) ** 2 * 3.45**2
    return np.array(frames)


@pytest.mark.parametrize(
    ("encoding", "components"),
    [
        ({}, 1),
        ({"carrier": [0, 0]}, 1),
        ({"regions": 5}, 4),
        ({**COLOURS, "compensated": False}, 3),
    ],
)
def test_the_spots_agree_with_a_plain_fft_and_with_the_rendered_image(encoding, components):
    bench, patterns = (
        build_emulator(14, {**FAULTY, "encoding": encoding}),
        some_patterns(14, components, 1),
    )
    wavelengths = [450, 491, 532] if "wavelengths_nm" in encoding else [532] * bench.tiling.regions
    watts = bench.image(patterns, 3)[0]
    expected = fft_frames(bench, patterns, wavelengths)
    np.testing.assert_allclose(watts[:, 1, 1], expected, rtol=0.01, atol=0.002 * expected.max())
    frames = bench.expected_frames(patterns)[0]
    torch.testing.assert_close(frames / frames.max(), watts / watts.max(), atol=1e-6, rtol=0)


def test_flicker_and_a_last_short_exposure_are_the_same_when_rendered():
    settings = {
        **FAULTY,
        "slm2": {**FAULTY["slm2"], "flicker_rad": 0.3},
        "encoding": {"regions": 3},
    }
    fast, rendered = (
        build_emulator(14, settings).capture(some_patterns(14, 5), x) for x in (None, 3)
    )
    torch.testing.assert_close(fast, rendered, atol=1e-6, rtol=0)


def test_slmsuites_simulator_sees_the_same_spot():
    bench = build_emulator(36, {"slm2": {"bits": 8}, "encoding": {}})
    patterns = some_patterns(36, 6, 1)
    slm, camera = simulated_devices(48, gain=1e4)
    seen = []
    for shown in (Patterns.binary(torch.ones(1, 36), torch.ones(1, 36)), patterns):
        for mask in bench.masks(shown)["slm2"][0]:
            slm.set_phase(2 * np.pi * mask.numpy())
            seen.append(camera._get_image_hw(quantize=False)[24 + 6, 24 + 12])
    frames = bench.expected_frames(patterns).flatten()
    np.testing.assert_allclose(
        4 * np.array(seen[1:]) / seen[0], frames, rtol=0.03, atol=0.003 * frames.max()
    )


@pytest.mark.parametrize("encoding", [{}, {"regions": 2}, COLOURS])
def test_gradients(encoding):
    slm2 = {"macropixel": 6, "unmodulated": 0.03, "depth_error": 0.02}
    bench = build_emulator(5, {"slm2": slm2, "encoding": encoding})
    patterns = some_patterns(5, 3)

    def frames(amplitudes, depth):
        bench.slm2.depth_error = depth
        return bench.expected_frames(
            Patterns.binary(amplitudes, patterns.spins, patterns.exposures)
        )

    inputs = patterns.amplitudes.requires_grad_(), torch.tensor(0.02).double().requires_grad_()
    assert torch.autograd.gradcheck(frames, inputs, fast_mode=True)


def test_the_carrier_takes_the_signal_off_the_unmodulated_light():
    h, spins = random_model(150, 4, bias=False), random_spins(50, 150)
    benches = ({"slm2": {"unmodulated": 0.05}, "encoding": {"carrier": x}} for x in ([0, 0], None))
    without, carried = ((SPIM(h, x)(spins) - h(spins)).std() for x in benches)
    assert without > 0.2 * h(spins).std() > 100 * carried


def test_a_dim_bench_is_slow_or_noisy_and_its_joules_count_the_photons():
    h, spins = random_model(16, 2, bias=False), torch.ones(400, 16).double()
    layers = [
        SPIM(
            h,
            {
                "beam": {"power_mw": power},
                "camera": {"shot_noise": True, "longest_exposure_ms": limit},
            },
        )
        for power, limit in ((1.0, 1e9), (1e-8, 1e9), (1e-8, 10.0))
    ]
    bright, slow, noisy = (x(spins).std().item() for x in layers)
    budgets = [x.budget for x in layers]
    assert bright == pytest.approx(slow) and noisy > 3 * slow
    assert budgets[1].seconds > 10 * budgets[0].seconds and budgets[2] == budgets[0] == (
        800,
        800 / 60,
    )
    # A flat beam sends (aperture · pixel / λf)² of its power to the middle pixel.
    share, patterns = (4 * 16 * 12.5 * 3.45 / (532 * 300)) ** 2, layers[0].patterns(spins[0])
    photons = 400 * patterns.exposures.sum().item() * 10_700 / 0.6 / share
    assert budgets[0].joules == pytest.approx(
        photons * 6.62607e-34 * 299_792_458 / 532e-9, rel=1e-4
    )
    assert SPIM(h, "paper").budget.joules is None


def test_slm1_leaks_by_its_extinction():
    dark = Patterns.binary(torch.zeros(1, 9), torch.ones(1, 9))
    assert build_emulator(9, {"slm1": {"extinction": 200}}).capture(dark).item() == pytest.approx(
        1 / 200
    )


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"slm2": {"bits": 1}}, "modulate nothing.*range_rad"),
        ({"slm2": {"unmodulated": 1}}, "modulate nothing"),
        ({"encoding": {}, "slm1": {"bits": 8}}, "no SLM1"),
        ({"encoding": {}, "slm2": {"crosstalk_um": 2}}, "not modelled"),
        ({"encoding": {}, "slm2": {"macropixel": 5}}, "even"),
        ({"encoding": {"carrier": [4, 0]}}, "too fine"),
        ({"encoding": {}, "slm2": {"pixels": [8, 8]}}, "do not fit"),
    ],
)
def test_impossible_benches_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        build_emulator(9, settings)
    assert PhaseModulator(bits=1, range_rad=math.pi).bits == 1


def test_the_adapter_measures_a_dark_level_and_a_bent_response():
    levels = np.arange(256) / 256
    depth = 1.3 * levels - 0.25 * levels**2
    devices = simulated_devices(depth=depth, noise={"read": lambda full: 0.03 * full})
    bench, patterns = SlmsuiteBench(*devices, 64), some_patterns(64, 4)
    assert bench.spot == (64 + 16, 64 + 32)
    assert bench.dark_level[0].item() == pytest.approx(0.03 * 2**14, rel=0.02)
    true = (
        2
        * np.pi
        * (depth[-1] - np.interp(255 - bench.response[0] / (2 * np.pi) * 256, range(256), depth))
    )
    np.testing.assert_allclose(bench.response[1], true, atol=0.05)
    exact = 4 * (patterns.spins @ patterns.amplitudes.T / 64).square()
    torch.testing.assert_close(bench.capture(patterns)[..., 0, 0], exact, atol=0.003, rtol=0.03)
    with pytest.raises(ValueError, match="no spot"):
        SlmsuiteBench(*simulated_devices(gain=0), 64)


@pytest.mark.parametrize("preset", ["paper", "single_slm"])
def test_a_recording_calibrates_a_bench(tmp_path, preset):
    recorder = Recorder(
        build_emulator(36, {"defaults": [preset], "lens": {"zernike_rad": {4: 0.4}}})
    )
    frames = [recorder.capture(probe_patterns(36, 8, 16, seed)) for seed in (0, 1)]
    recorder.save(tmp_path / "frames")
    assert torch.equal(load_recording(tmp_path / "frames")[1][1], frames[1])
    fit = calibrate_from_file(build_emulator(36, preset), tmp_path / "frames", 4, steps=25)
    assert fit.emulator.lens.zernike_rad[3] == pytest.approx(0.4, abs=0.03)
    assert fit.correction()[1].shape == (2, 1, 36)
    spimtorch.save(random_model(), tmp_path / "model")
    with pytest.raises(ValueError, match="not a recording"):
        load_recording(tmp_path / "model")


def test_the_masks_as_images_make_the_same_light(tmp_path):
    patterns = some_patterns(9, 2, 1)
    bench = build_emulator(9, {"slm2": {**SMALL, "bits": 8}, "encoding": {}})
    paths = save_masks(bench, patterns, tmp_path)
    top = json.loads((tmp_path / "masks.json").read_text())["highest_level"]["slm2"]
    images = np.array([Image.open(path) for path in paths])
    assert images.shape == (2, 192, 256) and images.dtype == np.uint8
    spots = (
        np.fft.fft2(np.exp(2j * np.pi * images[:, 84:108, 116:140] / top))[:, 3, 6] / 24**2 / 0.98
    )
    np.testing.assert_allclose(4 * np.abs(spots) ** 2, bench.capture(patterns).flatten(), rtol=0.01)
    two = save_masks(build_emulator(9, "paper"), patterns, tmp_path / "two")
    assert [Image.open(path).size for path in two] == [(1920, 1080)] * 2 + [(1272, 1024)] * 2
