"""The emulated light against closed forms and a peer."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from spimtorch.optics import Patterns, build_emulator
from spimtorch.optics.zernike import zernike_basis
from tests.helpers import SIGNIFICANCE, random_spins

LAMBDA_F = 532 * 300  # µm²


def uniform(size, states=1, exposure=1.0):
    ones = torch.ones(1, size, dtype=torch.float64)
    return Patterns.binary(ones, ones.expand(states, -1), exposure * ones[:, 0])


def speckled(size, frames=1, states=1):
    amplitudes = torch.rand(
        frames, size, generator=torch.Generator().manual_seed(0), dtype=torch.float64
    )
    return Patterns.binary(2 * amplitudes - 1, random_spins(states, size))


def reading(settings, patterns):
    return build_emulator(patterns.spins.shape[1], settings).capture(patterns).flatten()


def test_a_square_macropixel_gives_the_sinc_pattern_in_watts():
    side, pitch = 200, 40
    bench = build_emulator(1, {"camera": {"pitch_um": pitch, "samples_per_pixel": 1}})
    u = pitch * torch.arange(-50, 51, dtype=torch.float64)
    profile = torch.sinc(side * u / LAMBDA_F) ** 2
    expected = 1e-3 * (side * pitch / LAMBDA_F) ** 2 * profile[:, None] * profile
    assert_close(bench.image(uniform(1), 101)[0, 0], expected, rtol=1e-9, atol=1e-20)


def test_a_gaussian_beam_focuses_to_the_gaussian_spot():
    bench = build_emulator(
        400, {"beam": {"waist_mm": 0.5}, "camera": {"pitch_um": 10, "samples_per_pixel": 1}}
    )
    u, spot = 10 * torch.arange(-15, 16, dtype=torch.float64), LAMBDA_F / (math.pi * 500)
    expected = (
        2e-3 / (math.pi * spot**2) * torch.exp(-2 * (u[:, None] ** 2 + u**2) / spot**2) * 10**2
    )
    assert_close(bench.image(uniform(400), 31)[0, 0], expected, rtol=2e-3, atol=1e-10)


@pytest.mark.parametrize("fill_factor", [1.0, 0.8])
def test_power_is_conserved(fill_factor):
    """A window of n diffraction orders a side misses the sinc² tails, which fall as 1 / n."""
    settings = {
        "slm2": {"macropixel": 2, "fill_factor": fill_factor},
        "lens": {"zernike_rad": {4: 0.5}},
    }
    bench = build_emulator(9, settings | {"camera": {"pitch_um": LAMBDA_F / 12.5 / 4}})
    patterns = speckled(9)
    power_in = 1e-3 * fill_factor * patterns.amplitudes.square().mean().item()
    near, far = (bench.image(patterns, 4 * orders).sum() for orders in (41, 123))
    assert 0.99 < far / power_in < 1
    assert (3 * far - near) / 2 == pytest.approx(power_in, rel=3e-4)


def test_the_image_agrees_with_torchoptics(request):
    torch.set_default_dtype(torch.float64)  # the peer's phases over 0.3 m need it
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torchoptics = pytest.importorskip("torchoptics")
    bench = build_emulator(
        9, {"slm2": {"macropixel": 4}, "camera": {"pitch_um": 125, "samples_per_pixel": 1}}
    )
    patterns, fine = speckled(9), 3
    cells = patterns.amplitudes * patterns.spins * math.sqrt(1e-3) / 150e-6  # √W/m over 150 µm
    aperture = torch.kron(cells.view(3, 3), torch.ones(4 * fine, 4 * fine))
    aperture = torch.nn.functional.pad(aperture, (9,) * 4)  # the peer's lens is round
    field = torchoptics.Field(aperture, 532e-9, spacing=12.5e-6 / fine)
    focused = torchoptics.elements.Lens(54, 0.3, spacing=12.5e-6 / fine)(field)
    focal = focused.propagate(811, 0.3, 12.5e-6 / fine, propagation_method="DIM")
    peer = focal.intensity()[15::30, 15::30] * 125e-6**2
    ours = bench.image(patterns, 27)[0, 0]
    assert_close(ours, peer.double(), rtol=0, atol=5e-3 * float(ours.max()))


def test_the_fast_detector_path_equals_the_rendered_image_with_everything_on():
    settings = {
        "beam": {"waist_mm": 0.8, "centre_mm": [0.1, 0.2], "drift": 0.1},
        "slm1": {"bits": 4, "shift_um": [20, -30]},
        "slm2": {
            "bits": 6,
            "depth_error": 0.1,
            "flicker_rad": 0.2,
            "fill_factor": 0.9,
            "unmodulated": 0.1,
            "crosstalk_um": 8,
        },
        "lens": {"zernike_rad": {4: 0.3, 7: 0.2}},
        "camera": {"detector_pixels": 2, "shift_um": [25, 3], "pitch_um": 30},
    }
    for states in (2, 40):  # both orders of the contraction
        patterns = speckled(11, 3, states)
        fast, rendered = (
            build_emulator(11, settings).capture(patterns),
            build_emulator(11, settings).capture(patterns, 2),
        )
        assert_close(fast, rendered, rtol=1e-10, atol=0)


def test_shot_noise_is_poisson_and_read_noise_adds_its_variance():
    count, patterns = 40_000, uniform(4, 40_000, exposure=0.2)
    for camera, variance in (({}, 20), ({"read_noise_e": 3}, 29)):
        electrons = 100 * reading(
            {"camera": {"full_well_e": 100, "shot_noise": True, **camera}}, patterns
        )
        assert abs(electrons.mean() - 20) < 4 * math.sqrt(variance / count)
        assert abs(electrons.var() - variance) < 4 * variance * math.sqrt(2.05 / count)
        assert torch.allclose(electrons, electrons.round()) == (not camera)


def test_saturation_and_the_converter():
    patterns = Patterns.binary(torch.ones(3, 1), torch.ones(1, 1), torch.tensor([0.1, 0.4, 5]))
    assert reading(
        {"camera": {"saturation": True, "adc_bits": 2}}, patterns
    ).tolist() == pytest.approx([0, 1 / 3, 1])


OPPOSED = Patterns.binary(torch.ones(1, 2, dtype=torch.float64), torch.tensor([[1.0, -1]]))
RAMP = 2 / math.pi  # the mean of exp(iφ) over a ramp from 0 to π is 2i / π


@pytest.mark.parametrize(
    ("settings", "patterns", "expected"),
    [
        ({}, OPPOSED, 0),
        ({"slm2": {"depth_error": 0.2}}, OPPOSED, math.sin(0.1 * math.pi) ** 2),
        ({"slm2": {"bits": 2, "range_rad": 3.6}}, OPPOSED, math.cos(1.8) ** 2),
        ({"slm2": {"unmodulated": 0.3}}, OPPOSED, 0.3**2),
        ({"slm2": {"crosstalk_um": 10}}, OPPOSED, (RAMP * 10 / 200) ** 2),
        ({"slm1": {"shift_um": [50, 0]}}, OPPOSED, (0.25 / 1.75) ** 2),
        (
            {"slm1": {"bits": 1}},
            Patterns.binary(torch.tensor([[0.6, 0.4]]), torch.ones(1, 2)),
            0.25,
        ),
        (
            {"camera": {"shift_um": [100, 0]}},
            OPPOSED,
            math.tan(math.pi * 200 * 100 / LAMBDA_F) ** 2,
        ),
    ],
)
def test_imperfections_against_closed_forms(settings, patterns, expected):
    assert reading(settings, patterns).item() == pytest.approx(expected, abs=1e-12)


def test_a_finite_detector_integrates_over_its_area():
    u = np.linspace(-150, 150, 30_001)
    envelope, fringe = np.sinc(200 * u / LAMBDA_F) ** 2, np.sin(math.pi * 200 * u / LAMBDA_F) ** 2
    expected = (envelope * fringe).sum() / (envelope * (1 - fringe)).sum()
    camera = {"detector_pixels": 1, "pitch_um": 300}
    assert reading({"camera": camera}, OPPOSED).item() == pytest.approx(expected, rel=1e-3)


def test_flicker_has_the_stated_rms():
    patterns = Patterns.binary(OPPOSED.amplitudes, OPPOSED.spins.expand(5000, -1))
    jitter = 2 * reading({"slm2": {"flicker_rad": 0.2}}, patterns).sqrt().asin()
    assert stats.kstest(jitter, stats.halfnorm(scale=0.2).cdf).pvalue > SIGNIFICANCE


def test_drift_is_slow_and_has_the_stated_rms():
    emulator, logs = build_emulator(1, {"beam": {"drift": 0.1, "drift_time_s": 1}}), []
    for seed in range(400):
        emulator.seed, emulator.frames_captured = seed, 0
        logs.append(emulator.capture(uniform(1, 61)).log().flatten())
    start, later = torch.stack(logs)[:, [0, 60]].T  # one correlation time apart, at 60 Hz
    assert stats.kstest(start, stats.norm(scale=0.1).cdf).pvalue > SIGNIFICANCE
    assert (
        stats.kstest(
            later - start, stats.norm(scale=0.1 * math.sqrt(2 - 2 * math.exp(-0.5))).cdf
        ).pvalue
        > SIGNIFICANCE
    )


def test_zernike_terms_are_nolls_and_orthonormal():
    axis = torch.linspace(-1, 1, 801, dtype=torch.float64)
    x, y = torch.meshgrid(axis, axis, indexing="xy")
    basis, squared = zernike_basis(15, x, y), x**2 + y**2
    known = {
        2: 2 * x,
        3: 2 * y,
        4: 3**0.5 * (2 * squared - 1),
        5: 6**0.5 * 2 * x * y,
        7: 8**0.5 * (3 * squared - 2) * y,
    }
    for index, values in known.items():
        assert_close(basis[index - 1], values)
    inside = basis[:, squared <= 1]
    assert_close(inside @ inside.T / inside.shape[1], torch.eye(15).double(), atol=5e-3, rtol=0)
