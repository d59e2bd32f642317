"""Complex data, and signals of one axis."""

import numpy as np
import pytest
import torch

import torchmonte as tm

from .series.scenes import noisy, rms, texture


def grain(shape):
    return noisy(np.zeros(shape), 1) + 1j * noisy(np.zeros(shape), 1, seed=1)


def fringes(side=96):
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    return np.exp(1j * (7 * np.exp(-2 * (x * x + y * y)) + 2.5 * x)).astype(np.complex64)


def test_a_wrapped_phase_is_denoised_with_one_sigma():
    z = np.exp(1j * np.angle(fringes() + 0.6 * grain((96, 96))))
    found = tm.diagnose(z)
    assert found.image.dtype == found.removed.dtype == z.dtype and found.sigma.shape == z.shape
    assert rms(np.angle(found.image / fringes())) < 0.14 and not found.warnings


def test_both_parts_are_smoothed_even_if_one_is_all_detail():
    clean = texture((64, 64), 0.6) + 0j
    found = tm.diagnose(clean + 0.2 * grain((64, 64)), rgb=False)
    assert found.sigma.min() > 0.15


def test_a_complex_tensor_has_gradients_and_holes():
    z = torch.tensor(fringes(32) + 0.3 * grain((32, 32)))
    z[3, 3] = complex(0, np.nan)
    result = tm.denoise(z.requires_grad_(), 0.3)
    result[8:].abs().sum().backward()
    assert result.isnan().sum() == 1 and z.grad.isfinite().all() and z.grad.abs().sum() > 0


def test_complex_frames_inform_each_other():
    clean = fringes(48) * np.exp(0.3j * np.arange(10))[:, None, None]
    z = clean + 0.4 * grain(clean.shape)
    assert rms(tm.denoise(z, axes="TYX") - clean) < 0.6 * rms(tm.denoise(z, axes="NYX") - clean)


@pytest.mark.parametrize("targets", [0, 40])
def test_radar_speckle_is_left_as_it_is(targets):
    amplitude = np.exp(0.5 * texture((96, 96), 10))
    amplitude[::24, ::24] += targets
    z = amplitude * grain((96, 96))
    with pytest.warns(tm.ResultWarning, match="denoise its magnitude"):
        assert (tm.denoise(z) == z).all()


@pytest.mark.parametrize("options", [{"dtype": "float32"}, {"noise": "rician"}])
def test_options_for_real_data_are_refused(options):
    with pytest.raises(ValueError, match="complex data"):
        tm.denoise(fringes(16), **options)


@pytest.mark.parametrize("length", [509, 512])
def test_a_signal_keeps_its_peaks_and_gets_no_ripple(length):
    t = np.arange(length)
    clean = 1 / (1 + ((t - 100) / 4) ** 2) + 0.5 * np.exp(-(((t - 300) / 60) ** 2))
    result = tm.denoise(noisy(clean), axes="X")
    assert rms(result - clean) < 0.017 and result[100] > 0.9
    assert rms(np.diff(result[200:], 2)) < 0.012


def _lines(count, width):
    random, t = np.random.default_rng(0), np.arange(2000)
    shapes = np.exp(-4 * np.log(2) * ((t - random.uniform(0, 2000, (count, 1))) / width) ** 2)
    return (random.exponential(15, count) @ shapes + random.normal(size=2000)).astype("f4")


def test_a_spectrum_that_is_all_lines_is_taken_back():
    x = np.stack([_lines(400, 4), _lines(5, 20)])
    with pytest.warns(tm.ResultWarning, match=r"left as it is.*about (0.9|1)$"):
        result = tm.denoise(x, axes="NX")
    assert np.allclose(result[0], x[0], atol=1e-4) and rms(result[1] - x[1]) > 0.7


def test_lost_lines_of_one_sample_are_told():
    with pytest.warns(tm.ResultWarning, match="may be signal"):
        tm.denoise(_lines(300, 1), axes="X")


@pytest.mark.filterwarnings("error::torchmonte.ResultWarning")
@pytest.mark.parametrize("mean", [0.02, 0.3, 30])
def test_sparse_counts_are_no_lines(mean):
    x = np.random.default_rng(0).poisson(mean, 2000).astype("f4")
    x[500:520] = np.nan
    assert np.nanstd(tm.denoise(x, axes="X")) < 0.5 * np.nanstd(x)


def test_the_signals_of_a_batch_stay_apart():
    x = noisy(texture((3, 200), (0, 6)))
    assert np.allclose(tm.denoise(x, axes="NX")[1], tm.denoise(x[1], axes="T"), atol=1e-4)
