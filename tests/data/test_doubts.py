"""The check of a result: signal is kept, and what looks wrong is warned of."""

import io
import warnings

import numpy as np
import pytest
import torch
from benchmarks.instruments import by_partner
from PIL import Image
from scipy import ndimage
from skimage import data

import torchmonte as tm
from torchmonte.data import doubts, residual
from torchmonte.noise.bounds import bound_noise
from torchmonte.noise.jets import WindowGrid


def crowded_field(count=10_000, width=0.5, sky=500, size=128):
    rng = np.random.default_rng(0)
    stars = np.zeros((size, size))
    light = np.minimum(20 * (1 + rng.pareto(1.2, count)), 6000)
    np.add.at(stars, tuple(rng.integers(0, size, (2, count))), light)
    clean = sky + ndimage.gaussian_filter(stars, width)
    return (clean + rng.normal(0, 4, clean.shape)).astype(np.float32)


def hill():
    return 1 + 3 * np.outer(np.hanning(128), np.hanning(128))


def quietly(x, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", tm.ResultWarning)
        return tm.denoise(x, *arguments, **options)


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
@pytest.mark.parametrize(
    ("count", "width", "sky"), [(10_000, 0.5, 500), (10_000, 0.8, 500), (2500, 0.5, -20)]
)
def test_a_crowded_field_is_kept_with_a_warning(count, width, sky, dtype):
    x = crowded_field(count, width, sky).astype(dtype)
    given = x.copy()
    with pytest.warns(tm.ResultWarning, match="stars.*give sigma"):
        result = tm.denoise(x)
    assert np.array_equal(result, given) and np.array_equal(x, given)


def test_the_advice_works_and_a_layer_is_not_judged():
    x = crowded_field(300)
    result = quietly(x, 4)
    assert 2 < (x - result).std() < 5
    field = torch.from_numpy(crowded_field())[None, None]
    assert (tm.LearnedMONTE.pretrained("fast")(field) - field).std() > 20


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: 100 + rng.poisson(0.05 * hill()),
        lambda rng: 100 + rng.gamma(rng.poisson(0.2 * hill()), 30),
        lambda rng: 100 + ndimage.uniform_filter1d(1.0 * rng.poisson(0.05 * hill()), 2),
        lambda rng: hill() * rng.gamma(1, 1, (128, 128)),
        lambda rng: hill() + ndimage.gaussian_filter(rng.normal(size=(128, 128)), 0.8),
    ],
    ids=["photons", "multiplied photons", "scanned photons", "speckle", "grain"],
)
def test_noise_that_is_skewed_or_correlated_is_removed(make):
    x = make(np.random.default_rng(0)).astype(np.float32)
    assert np.diff(quietly(x)).std() < 0.3 * np.diff(x).std()


def test_only_the_crowded_image_or_channel_is_kept_and_gradients_pass():
    plain = torch.from_numpy(100 * hill()).float() + 10 * torch.randn(128, 128)
    pair = torch.stack([torch.from_numpy(crowded_field()), plain]).requires_grad_()
    for batch in pair[:, None], pair[None]:
        with pytest.warns(tm.ResultWarning):
            result = tm.denoise(batch).reshape(pair.shape)
        assert torch.equal(result[0], pair[0]) and (result[1] - plain).std() > 8
        assert torch.equal(torch.autograd.grad(result[0].sum(), pair)[0][0], torch.ones(128, 128))


def test_a_batch_gets_one_warning_whatever_sigmas_it_suggests():
    field = torch.from_numpy(crowded_field())
    with pytest.warns(tm.ResultWarning) as caught:
        tm.denoise(torch.stack([field, 100 * field])[:, None])
    assert len(caught) == 1


def test_a_batch_of_integers_is_kept_too():
    fields = torch.from_numpy(crowded_field()).short().repeat(2, 1, 1, 1)
    with pytest.warns(tm.ResultWarning):
        assert torch.equal(tm.denoise(fields), fields)


def test_holes_and_depth_do_not_hide_the_stars():
    x = crowded_field()
    x[:40] = np.nan
    for field in x, np.stack([np.roll(crowded_field(), 9 * k, 1) for k in range(6)]):
        with pytest.warns(tm.ResultWarning):
            assert np.array_equal(tm.denoise(field), field, equal_nan=True)


def test_a_file_gets_the_warning_as_a_note(tmp_path):
    np.save(tmp_path / "a.npy", crowded_field())
    (result,) = tm.denoise_all(tmp_path / "a.npy", tmp_path / "b.npy")
    assert "stars" in result.notes[0]
    assert np.array_equal(np.load(tmp_path / "b.npy"), crowded_field())


def test_the_suggested_sigma_is_near_the_true_one():
    with pytest.warns(tm.ResultWarning, match="may be about") as caught:
        tm.denoise(crowded_field())
    assert 2 <= float(str(caught[0].message).split()[-1]) <= 10


def sand():
    rng = np.random.default_rng(0)
    grains = ndimage.gaussian_filter(rng.normal(size=(192, 192)), 0.45)
    shadows = ndimage.gaussian_filter(1.0 * (rng.random(grains.shape) < 0.02), 0.6)
    ripples = ndimage.gaussian_filter(rng.normal(size=grains.shape), 3)
    return (140 + 16 * grains - 130 * shadows + 30 * ripples).round().astype(np.uint8)


def density_map():
    """Atoms that fill a crystal, at a resolution of a few voxels."""
    rng = np.random.default_rng(0)
    atoms = 1.0 * (rng.random((24, 48, 48)) < 0.03)
    return ndimage.gaussian_filter(atoms, 0.8).astype(np.float32)


@pytest.mark.parametrize("make", [sand, density_map, lambda: -crowded_field()])
def test_data_that_is_all_detail_is_not_made_worse(make):
    x = make()
    with pytest.warns(tm.ResultWarning):
        result = tm.denoise(x)
    assert (result - x.astype(float)).std() < 0.05 * x.std()


@pytest.mark.parametrize("options", [{"strength": 1.2}, {"noise": "poisson"}, {"despike": True}])
def test_who_asks_for_more_gets_it_with_a_warning(options):
    x = crowded_field()
    with pytest.warns(tm.ResultWarning, match="may be signal"):
        assert (tm.denoise(x, **options) - x).std() > 20


def test_stars_are_kept_from_any_stock_method_that_rests_on_the_estimate():
    x = crowded_field()
    with pytest.warns(tm.ResultWarning, match="left as it is"):
        assert np.array_equal(tm.denoise(x, method="monte"), x)


@pytest.mark.filterwarnings("ignore::torchmonte.ResultWarning")
def test_resampled_speckle_that_passes_for_stars_goes_once_it_is_named():
    x = hill() * ndimage.gaussian_filter(np.random.default_rng(0).gamma(1, 1, (128, 128)), 0.6)
    assert np.diff(tm.denoise(x, noise="speckle")).std() < 0.3 * np.diff(x).std()


@pytest.mark.filterwarnings("ignore::torchmonte.ResultWarning")
@pytest.mark.parametrize("side", [32, 64, 128])
def test_white_noise_between_many_hard_edges_is_still_removed(side):
    clean = shapes()[:side, :side]
    x = clean + 10 * np.random.default_rng(0).normal(size=clean.shape)
    assert (tm.denoise(x) - clean).std() < 5


def shapes():
    y, x = np.mgrid[:128, :128]
    return 60.0 + 80 * (np.hypot(y - 50, x - 60) < 30) + 70 * ((y // 12 + x // 12) % 2)


def test_a_scheme_that_ignores_sigma_is_told_off_for_smoothing_a_clean_picture():
    noise = np.random.default_rng(0).normal(size=(128, 128))
    with pytest.warns(tm.ResultWarning, match="more was removed than the noise"):
        tm.denoise(shapes() + 0.5 * noise, method="end")
    assert (quietly(shapes() + 25 * noise, method="end") - shapes()).std() < 15


@pytest.mark.parametrize("sigma", [None, 5])
@pytest.mark.parametrize(("shape", "lines"), [((1, 128), "columns"), ((128, 1), "rows")])
def test_stripes_that_remain_are_named(shape, lines, sigma):
    rng = np.random.default_rng(0)
    x = 40 * hill() + rng.normal(0, 5, (128, 128))
    quietly(x, sigma)
    with pytest.warns(tm.ResultWarning, match=f"stripes remain along the {lines},"):
        tm.denoise(x + rng.normal(0, 8, shape), sigma)


@pytest.mark.parametrize("kind", ["dimmed", "drifting"])
def test_stripes_that_are_uneven_along_their_lines_are_named(kind):
    rng = np.random.default_rng(0)
    x, stripes = 40 * hill() + rng.normal(0, 2, (128, 128)), rng.normal(0, 8, 128)
    if kind == "dimmed":  # as by the object in a sinogram
        stripes = stripes * np.linspace(0.1, 1.5, 128)[:, None]
    else:  # as the lines of a scanning probe do
        drift = ndimage.gaussian_filter1d(rng.normal(size=x.shape), 12, axis=0)
        stripes = stripes + 7 * drift / drift.std()
    with pytest.warns(tm.ResultWarning, match="stripes remain along the columns,"):
        tm.denoise(x + stripes)


def test_it_says_when_only_the_background_changed_but_not_for_a_sky_with_bright_stars():
    rng = np.random.default_rng(0)
    body = 10 * data.camera()[::4, ::4] * (np.arange(128) >= 32)
    x = torch.from_numpy(body + rng.normal(0, 0.2, body.shape))[None, None]
    sky = torch.from_numpy(rng.normal(0, 0.2, body.shape))[None, None]
    stars = torch.zeros_like(sky)
    stars[..., 8::32, 8::32] = 1e5
    grid = WindowGrid.over(x.shape)

    def is_unchanged(before, after):
        found = residual.measure(residual.sample(before, grid), after, None, grid)
        return doubts.judge(found, None, grid, 0, torch.ones(1)).unchanged.item()

    assert is_unchanged(x, x * (torch.arange(128) >= 32))
    assert not is_unchanged(stars + sky, stars)


def test_the_benchmark_tells_a_fixed_pattern_from_texture_that_moves_with_the_scene():
    rng = np.random.default_rng(0)
    scene = 400 * ndimage.gaussian_filter(rng.normal(size=(128, 128)), 3, mode="wrap")
    fine, first, second = rng.normal(size=(3, 128, 128)) * np.reshape([3, 1, 1], (3, 1, 1))
    before = scene + fine + first
    gain, remark = by_partner(np.roll(scene, 1, 1) + fine + second, before, scene)
    assert gain > 2.5 and "moved by (0, -1), and -" in remark
    for drift in 0, 1:
        assert by_partner(np.roll(scene + fine, drift, 1) + second, before, scene)[0] < -5


def test_it_says_when_nothing_changed_unless_that_was_asked_for():
    x = shapes().astype(np.uint8)
    with pytest.warns(tm.ResultWarning, match="nothing changed"):
        assert np.array_equal(tm.denoise(x), x)
    quietly(x, 0), quietly(x, strength=0), quietly(0 * x)


def test_faint_dark_particles_in_a_compressed_frame_do_not_go_without_a_word():
    rng, file = np.random.default_rng(0), io.BytesIO()
    spots = ndimage.gaussian_filter(1.0 * (rng.random((256, 256)) < 0.006), 1.8)
    frame = 150 - 250 * spots + rng.normal(0, 1, spots.shape)
    Image.fromarray(frame.round().astype(np.uint8)).save(file, "JPEG", quality=50)
    x = np.array(Image.open(file))
    found = tm.diagnose(x)
    assert found.warnings or found.image.std() > 0.9 * x.std()


@pytest.mark.parametrize(("width", "is_doubted"), [(0, False), (1, True)])
def test_spots_are_told_from_skewed_noise_where_the_bounds_see_no_harm(width, is_doubted):
    points = 1.0 * np.random.default_rng(0).poisson(0.03, (128, 128))
    x = -torch.from_numpy(ndimage.gaussian_filter(points, width))[None, None]
    grid = WindowGrid.over(x.shape)
    found = residual.measure(residual.sample(x, grid), 0 * x, None, grid)
    bounds = bound_noise(x, None, grid)
    bounds = bounds._replace(quantiles=0 * bounds.quantiles, step=0 * bounds.step)
    assert doubts.judge(found, bounds, grid, 0, torch.ones(1)).doubtful.item() == is_doubted


@pytest.mark.filterwarnings("ignore::torchmonte.ResultWarning")
@pytest.mark.parametrize("kind", ["uneven", "coarse"])
def test_a_sharp_photograph_is_not_kept_for_noise_that_is_uneven_or_coarse(kind):
    clean = 1.0 * data.camera()[::2, ::2]
    noise = np.random.default_rng(0).normal(size=clean.shape)
    coarse = ndimage.gaussian_filter(noise, 1.5)
    noise = noise * np.linspace(5, 45, 256) if kind == "uneven" else 15 * coarse / coarse.std()
    assert (tm.denoise(clean + noise) - clean).std() < 0.85 * noise.std()


def test_grey_grain_in_colour_goes_or_is_said_to_remain():
    clean = 40 * hill()[..., None] * [1, 0.8, 0.6]
    x = clean + np.random.default_rng(0).normal(0, 15, (128, 128, 1))
    assert (quietly(x) - clean).std() < 3 < (quietly(x, 15) - clean).std()
    timid = tm.PeronaMalik(steps=1, dt=0.02)
    with pytest.warns(tm.ResultWarning, match="much of the grain remains"):
        assert (tm.denoise(x, method=timid) - clean).std() > 10
