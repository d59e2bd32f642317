"""Frames, bands and directions inform each other."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import ndimage
from torchvision import tv_tensors

import torchmonte as tm
from tests.support.gpu import GPU, on_a_gpu
from torchmonte.data.series import run

from .scenes import cube, noisy, rms, texture


def gain(clean, x=None, **options):
    """How many times smaller the error is than that of the members one by one."""
    x = noisy(clean) if x is None else x
    joint, apart = (tm.denoise(x, **options, joint=joint) for joint in (None, False))
    return rms(apart - clean) / rms(joint - clean)


@pytest.mark.parametrize(
    ("axes", "sizes"),
    [("CYX", (40, 40)), ("TYX", (40, 40)), ("CZYX", (6, 20, 20)), ("CX", (600,))],
)
def test_members_that_share_a_scene_are_cleaner_together(axes, sizes):
    assert gain(cube(24, sizes), axes=axes) > 1.3


@pytest.mark.filterwarnings("ignore::torchmonte.ResultWarning")
@pytest.mark.parametrize("method", ["monte", "end"])
def test_the_papers_schemes_gain_too(method):
    assert gain(cube(), axes="CYX", method=method) > 1.3


def test_the_order_of_the_axes_and_the_units_change_nothing():
    x = noisy(cube(12))
    turned = tm.denoise(1000 * np.moveaxis(x, 0, -1) - 300, axes="YXC")
    assert rms((np.moveaxis(turned, -1, 0) + 300) / 1000 - tm.denoise(x, axes="CYX")) < 1e-3


def test_each_series_of_a_batch_is_denoised_as_if_alone():
    x = np.stack([noisy(cube(8)), noisy(cube(8)[::-1], 0.1)])
    assert (tm.denoise(x, axes="NTYX")[1] == tm.denoise(x[1], axes="TYX")).all()


def test_a_few_stains_stay_apart_unless_asked():
    clean = cube(5)
    x = noisy(clean)
    apart = tm.denoise(x, axes="CYX")
    assert (apart == tm.denoise(x, axes="CYX", joint=False)).all()
    assert rms(tm.denoise(x, axes="CYX", joint=True) - clean) < 0.95 * rms(apart - clean)


def test_stains_do_not_mix_in_a_movie():
    x = noisy(np.stack([cube(8), np.full((8, 40, 40), 0.5)], 1))
    assert rms(tm.denoise(x, axes="TCYX")[:, 1] - 0.5) < 0.006


@pytest.mark.filterwarnings("ignore::torchmonte.ResultWarning")
def test_bands_and_time_inform_each_other():
    clean = cube(8) * np.linspace(0.8, 1, 4)[:, None, None, None]
    assert gain(clean, axes="TCYX") > 1.5


def test_the_transform_uses_the_time_of_a_video():
    clean = torch.tensor(cube(3) * np.ones((10, 1, 1, 1)))
    x, transform = torch.tensor(noisy(clean.numpy())), tm.transforms.Denoise()
    video = transform(tv_tensors.Video(x))
    assert isinstance(video, tv_tensors.Video)
    assert (video - clean).std() < 0.7 * (transform(x) - clean).std()


def test_each_member_stays_within_its_range():
    x = noisy(cube())
    x[5], x[9] = 0, x[9].clip(0.3, 0.5)
    result = tm.denoise(x, axes="CYX")
    assert (result.min((1, 2)) >= x.min((1, 2))).all()
    assert (result.max((1, 2)) <= x.max((1, 2))).all()


def test_a_sigma_of_zero_changes_nothing():
    x = noisy(cube(8))
    assert (tm.denoise(x, 0, axes="TYX") == x).all()


@pytest.mark.parametrize("shape", [(40, 40), (16, 40, 40)])
def test_holes_have_no_effect_and_come_back(shape):
    clean = cube(16)
    valid = np.broadcast_to(np.random.default_rng(0).random(shape) > 0.03, clean.shape)
    one, other = (np.where(valid, noisy(clean), fill) for fill in (np.nan, -9999))
    result = tm.denoise(other, mask=valid, axes="CYX")
    assert (result[~valid] == -9999).all()
    assert np.allclose(tm.denoise(one, axes="CYX")[valid], result[valid], atol=1e-5)
    assert rms((result - clean)[valid]) < 0.02


def test_padding_stays_and_one_huge_value_harms_nothing():
    clean = cube(16)
    x = np.pad(noisy(clean), [(0, 0), (0, 0), (16, 0)])
    x[3, 20, 30] = 1e20
    result = tm.denoise(x, axes="TYX")
    assert not result[..., :16].any() and result[3, 20, 30] == x[3, 20, 30]
    assert np.percentile(np.abs(result[..., 16:] - clean), 90) < 0.033


def test_despike_removes_what_would_otherwise_be_kept_as_rare():
    x = noisy(cube(12))
    x[4, 20, 20] = 5
    kept, replaced = (tm.denoise(x, axes="TYX", despike=d)[4, 20, 20] for d in (False, True))
    assert kept > 4.5 and replaced < 1


def test_blocks_leave_no_seam(monkeypatch):
    clean = cube(40, (48, 48))
    whole = rms(tm.denoise(noisy(clean), axes="TYX") - clean)
    monkeypatch.setattr(run, "_MOST_MEMBERS", 24)
    monkeypatch.setattr(run, "MOST_VALUES", 24 * 32 * 32)
    error = tm.denoise(noisy(clean), axes="TYX") - clean
    assert np.sqrt((error**2).mean((0, 1))).max() < 1.6 * whole


def test_gradients_reach_the_other_members():
    x = torch.tensor(noisy(cube(12)), requires_grad=True)
    tm.denoise(x, axes="CYX")[3, 10:30, 10:30].sum().backward()
    assert x.grad.isfinite().all() and x.grad[4, 10:30, 10:30].mean() > 0.02
    assert x.grad.sum() == pytest.approx(400, rel=0.05)  # a change of level is passed on


@pytest.mark.filterwarnings("ignore::torchmonte.ResultWarning")
@pytest.mark.parametrize("axes", ["TYX", None])
def test_autocast_and_function_transforms_change_nothing(axes):
    x = torch.tensor(noisy(cube(6, (16, 16))))
    call = partial(tm.denoise, sigma=0.05, method=tm.MONTE(steps=2), axes=axes)
    with torch.autocast("cpu", torch.bfloat16):
        result = call(x)
    assert torch.equal(result, call(x))
    assert torch.allclose(torch.func.vjp(call, x)[0], result, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["TYX", "CYX"])
def test_a_gpu_gives_the_same(axes):
    x = torch.tensor(noisy(cube(8, (32, 32))))
    x[2, 5, 5] = torch.nan
    expected = tm.denoise(x, axes=axes, method="tv")
    with on_a_gpu():
        result = tm.denoise(x.to(GPU), axes=axes, method="tv").cpu()
    assert (result - expected).nan_to_num().std() < 1e-3


def test_the_rician_bias_goes_from_all_directions():
    clean, rng = cube(12, (6, 24, 24)) - 0.1, np.random.default_rng(0)
    x = np.hypot(clean + rng.normal(0, 0.05, clean.shape), rng.normal(0, 0.05, clean.shape))
    is_air = clean[0] == 0
    plain, unbiased = (tm.denoise(x, 0.05, noise=n, axes="CZYX") for n in (None, "rician"))
    assert plain[:, is_air].mean(1).min() > 0.055 and unbiased[:, is_air].mean(1).max() < 0.03


def test_unrelated_pictures_go_one_by_one_with_a_note():
    x = noisy(np.stack([0.2 * texture((48, 48), 3, seed) for seed in range(6)]))
    with pytest.warns(UserWarning, match="share too little"):
        assert (tm.denoise(x, axes="TYX") == tm.denoise(x, axes="NYX")).all()


@pytest.mark.parametrize("width", [1, 3])
def test_a_pan_is_not_behind_the_volume_or_single_frames(width):
    scene = 0.15 * texture((64, 100), width)
    clean = np.stack([scene[:, 2 * k :][:, :64] for k in range(10)])
    found = {a: tm.diagnose(noisy(clean), axes=a) for a in ("TYX", "ZYX", "NYX")}
    joint, *others = (rms(each.image - clean) for each in found.values())
    assert joint < 1.025 * min(others)
    assert found["TYX"].sigma.mean() < 0.06 or found["TYX"].warnings


def test_coarse_noise_is_measured_in_time_and_does_not_flicker():
    grain = ndimage.gaussian_filter(
        np.random.default_rng(1).normal(size=(48, 48, 48)), (0, 0.7, 0.7)
    )
    x = 0.3 * texture((48, 48), 0.7) + 0.1 * grain / grain.std()
    removed = (x - tm.denoise(x, axes="TYX")).std((1, 2))
    assert removed.min() > 0.085 and removed.max() < 0.108


def test_each_band_has_its_own_noise_level():
    levels = np.geomspace(0.02, 0.1, 32)
    found = tm.diagnose(noisy(cube(), levels[:, None, None]), axes="CYX")
    assert found.sigma.mean((1, 2)) == pytest.approx(levels, rel=0.12)


@pytest.mark.filterwarnings("ignore::torchmonte.ResultWarning")
@pytest.mark.parametrize("axes", ["TYX", "CYX"])
def test_sparse_counts_keep_their_light(axes):
    clean = 0.05 * cube(48)
    x = np.random.default_rng(0).poisson(clean).astype(np.float32)
    result = tm.denoise(x, axes=axes)
    assert result.sum() == pytest.approx(x.sum(), rel=0.03)
    assert rms(result - clean) < 0.3 * rms(x - clean)


def test_cosmic_rays_do_not_raise_the_noise_level():
    x = noisy(cube(48))
    x[np.arange(48), np.arange(48) % 5, np.arange(48) % 7] = 100
    assert np.median(tm.diagnose(x, axes="CYX").sigma) == pytest.approx(0.05, rel=0.1)


def test_a_frame_is_given_no_more_noise_than_it_shows():
    levels = np.where(np.arange(12) == 4, 0.015, 0.05)
    sigma = tm.diagnose(noisy(0.1 * cube(12), levels[:, None, None]), axes="TYX").sigma
    assert sigma[4].mean() < 0.022 and sigma[5].mean() > 0.045


@pytest.mark.parametrize("axis", [0, 2])
def test_a_volume_with_an_axis_that_is_no_space_is_warned_of(axis):
    x = np.moveaxis(noisy(cube(18, (64, 64)), 0.02), 0, axis)
    with pytest.warns(tm.ResultWarning, match="axes='TYX'"):
        assert (tm.denoise(x, 0.02) == tm.denoise(x, 0.02, axes="ZYX")).all()
