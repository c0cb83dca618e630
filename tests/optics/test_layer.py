import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import spimtorch
from spimtorch import MulticomponentHamiltonian
from spimtorch.optics import (
    SPIM,
    AmplitudeModulator,
    Beam,
    Camera,
    Emulator,
    Lens,
    PhaseModulator,
    build_emulator,
    calibrate,
    meter,
    probe_patterns,
    propagation,
)
from spimtorch.sampling import effective_temperature
from tests.helpers import (
    SIGNIFICANCE,
    Interferometer,
    all_states,
    dense_energies,
    gibbs_p_value,
    random_model,
    random_spins,
)


@pytest.mark.parametrize(("size", "rank", "bias"), [(1, 1, False), (7, 3, True), (794, 20, True)])
def test_ideal_optics_equal_the_hamiltonian(size, rank, bias):
    h, spins = random_model(size, rank, bias), random_spins(3, 4, size)
    exact = dense_energies(h, spins)
    assert (SPIM(h)(spins) - exact).abs().max() < 1e-9 * exact.abs().max()


def test_it_follows_the_model_into_another_dtype_and_survives_a_dark_component():
    h = MulticomponentHamiltonian([1.0, -2], [[0, 0, 0], [0.3, -1, 0]], [0.0, 0, 0])
    spim, spins = SPIM(h), all_states(3)
    assert_close(spim(spins), h(spins))
    assert_close(spim.double()(spins), h(spins), atol=1e-12, rtol=0)
    gradients = [torch.autograd.grad(f(spins[:3]).sum(), list(h.parameters())) for f in (spim, h)]
    assert_close(*gradients)


def test_gradcheck_of_the_model_and_the_physical_values():
    def value(x):
        return nn.Parameter(torch.tensor(x, dtype=torch.float64))

    bench = Emulator(
        6,
        beam=Beam(value(532.0), waist_mm=value(0.4), centre_mm=value([0.02, 0.01])),
        slm1=AmplitudeModulator(shift_um=value([9.0, -4])),
        slm2=PhaseModulator(
            macropixel=3,
            depth_error=value(0.1),
            fill_factor=value(0.9),
            unmodulated=value(0.05),
            crosstalk_um=value(4.0),
        ),
        lens=Lens(value(30.0), value([0.0, 0.1, 0.2, 0.3])),
        camera=Camera(detector_pixels=2, shift_um=value([3.0, 1])),
    )
    spim, spins = SPIM(random_model(), bench), random_spins(3, 5)
    names, values = zip(*spim.named_parameters(), strict=True)
    assert len(names) == 14
    assert torch.autograd.gradcheck(
        lambda *x: torch.func.functional_call(spim, dict(zip(names, x, strict=True)), spins), values
    )


def test_gradients_through_noise_and_quantisation_average_to_the_ideal_ones():
    h, spins = random_model(), random_spins(1, 5).expand(50, -1)
    spim = SPIM(h, {"slm1": {"bits": 12}, "camera": {"shot_noise": True, "adc_bits": 14}})
    noisy = torch.stack(
        [torch.autograd.grad(spim(spins).mean(), h.amplitudes)[0] for _ in range(30)]
    )
    ideal = torch.autograd.grad(h(spins).mean(), h.amplitudes)[0]
    assert noisy.std(0).max() > 0
    assert (
        (noisy.mean(0) - ideal).abs() < 5 * noisy.std(0) / 30**0.5 + 1e-3
    ).all()  # 1e-3: rounding


def test_noise_is_seeded_fresh_and_part_of_the_state():
    h, spins = random_model(), random_spins(20, 5)
    spim, twin = SPIM(h, "paper", seed=0), SPIM(h, "paper", seed=0)
    first = spim(spins)
    assert torch.equal(twin(spins), first)
    assert not torch.equal(SPIM(h, "paper", seed=1)(spins), first)
    restored = SPIM(h, "paper", seed=0)
    restored.load_state_dict(spim.state_dict())
    second = spim(spins)
    assert torch.equal(restored(spins), second) and not torch.equal(second, first)


def test_chunking_changes_nothing(monkeypatch):
    spim, spins = SPIM(random_model(), {"camera": {"detector_pixels": 2}}), random_spins(50, 5)
    whole, images = spim(spins), spim.images(spins[:2], 5)
    monkeypatch.setattr(meter, "_PIXELS_A_CAPTURE", 200)
    monkeypatch.setattr(propagation, "CHUNK_ELEMENTS", 1)
    assert_close(spim(spins), whole)
    assert images.shape == (2, 5, 5, 5)
    assert spim(spins[:0]).shape == (0,)


def test_a_point_target_reads_like_a_point_detector():
    h, spins = random_model(), all_states(5)
    camera = {"detector_pixels": 3, "pitch_um": 80, "samples_per_pixel": 1}
    target = torch.zeros(3, 3)
    target[1, 1] = 1
    assert_close(SPIM(h, {"camera": camera}, target=target)(spins), h(spins))
    assert not torch.allclose(SPIM(h, {"camera": camera})(spins), h(spins), atol=0.01)


def test_auto_exposure_cuts_the_noise():
    h, spins = random_model(100, 4), random_spins(500, 100)
    spim = SPIM(h, {"camera": {"shot_noise": True, "saturation": True}})
    before = (spim(spins) - h(spins)).std()
    spim.auto_expose(spins)
    assert (spim(spins) - h(spins)).std() < 0.8 * before


def test_a_users_own_bench_plugs_in():
    h = random_model()
    spim = SPIM(h, Interferometer())
    assert_close(spim(all_states(5)), h(all_states(5)))
    assert spim.budget == (32 * 5, 16.0)


@pytest.mark.parametrize(("rule", "sweeps"), [("metropolis", 20), ("multi_flip", 100)])
def test_sampling_through_ideal_optics_matches_enumeration(rule, sweeps):
    h = random_model()
    spins = spimtorch.sample(SPIM(h), 4000, sweeps, rule=rule).spins
    assert gibbs_p_value(spins, dense_energies(h, all_states(5))) > SIGNIFICANCE


def test_remeasuring_costs_frames():
    for remeasure, readings in ((False, 1 + 3 * 5), (True, 2 * 3 * 5)):
        spim = SPIM(random_model(bias=False))
        spimtorch.sample(spim, 7, 3, rule="metropolis", remeasure=remeasure)
        assert spim.budget.frames == 7 * 3 * readings


def test_noise_alone_samples_at_the_temperature_it_implies():
    """Gaussian noise s on each reading accepts with Φ(-ΔE / √2 s): heat-bath at T = s √π / 2."""
    h = random_model(8, 2, bias=False, scale=0.3)
    spim = SPIM(h, {"camera": {"full_well_e": 100, "read_noise_e": 60}})
    noise = spim(torch.ones(50_000, 8)).std().item()
    options = {"temperature": 0, "rule": "metropolis"}
    batches = spimtorch.sample(spim, 16_000, 12, remeasure=True, **options).spins.split(1000)
    ratios = torch.tensor([effective_temperature(h, spins) for spins in batches]) / (
        noise * math.sqrt(math.pi) / 2
    )
    assert (
        abs(ratios.mean() - 1) < 0.03 + 4 * ratios.std() / 4 < 0.2
    )  # 0.03: Φ is not quite logistic
    # A lucky reading that is never taken again holds a chain, so the chains end up colder.
    held = spimtorch.sample(spim, 1000, 60, **options).spins
    assert effective_temperature(h, held) < 0.7 * effective_temperature(h, torch.cat(batches))


def test_calibration_finds_hidden_faults_and_cuts_the_error_tenfold():
    h, fresh = random_model(63, 5), random_spins(300, 63)
    design = {
        "slm2": {"macropixel": 4},
        "camera": {"shot_noise": True, "read_noise_e": 2.9, "saturation": True},
    }
    faults = {"beam": {"waist_mm": 0.4}, "lens": {"zernike_rad": {4: 0.5, 5: -0.4, 8: 0.3}}}
    spim = SPIM(h, design | faults | {"slm2": {"macropixel": 4, "depth_error": -0.1}})
    before, probes = (spim(fresh) - h(fresh)).square().mean().sqrt(), probe_patterns(64)
    fit = calibrate(
        build_emulator(64, design), probes, spim.bench.capture(probes), zernike_terms=11
    )
    assert fit.emulator.slm2.depth_error.item() == pytest.approx(-0.1, abs=0.005)
    assert fit.emulator.lens.zernike_rad[[3, 4, 7]].tolist() == pytest.approx(
        [0.5, -0.4, 0.3], abs=0.02
    )
    spim.precompensate(fit)
    assert (spim(fresh) - h(fresh)).square().mean().sqrt() < before / 10


def test_the_ideal_preset_equals_the_defaults():
    assert_close(build_emulator(5, "ideal").state_dict(), Emulator(5).state_dict())


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"slm2": {"macropixel": 300}}, r"21 spins.*1272×1024.*4×2 = 8 macropixels of 300×300"),
        ("papr", "ideal, paper"),
        ({"slm3": {}}, "unknown key optics.slm3"),
        ({"camera": {"bits": 8}}, "unknown key optics.camera.bits"),
        ({"slm2": {"fill_factor": 1.2}}, "optics.slm2: fill_factor"),
        ({"beam": {"waist_mm": float("nan")}}, "waist_mm"),
        ({"slm1": {"shift_um": 3}}, "a pair"),
        ({"slm1": {"bits": 0}}, "bits"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        SPIM(random_model(20), settings)
