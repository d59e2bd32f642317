"""`diagnose`, and what its sheet shows."""

import inspect
import io
import warnings

import numpy as np
import pytest
import torch
from PIL import Image

import torchmonte as tm
from torchmonte.data.check import Doubt, ImageReport
from torchmonte.diagnosis import scales, sheet, views
from torchmonte.diagnosis.canvas import ALARM, HOLE_COLOURS, INK, Canvas
from torchmonte.diagnosis.views import Comparison


def noisy(*shape, mean=100.0, sigma=10.0):
    return np.random.default_rng(0).normal(mean, sigma, shape)


def compared(before, after, sigma=1.0, **fields):
    before, after = before[None], after[None]
    return Comparison(before, after, np.broadcast_to(sigma, before.shape), None, False, **fields)


@pytest.fixture
def drawn(monkeypatch):
    """The arguments of all that is drawn, by the name of the canvas's method."""
    calls = {name: [] for name in ("panel", "chart", "paragraph")}

    def spy(name, method):
        def record(self, *args, **options):
            calls[name].append((*args, *options.values()))
            method(self, *args, **options)

        return record

    for name in calls:
        monkeypatch.setattr(Canvas, name, spy(name, getattr(Canvas, name)))
    return calls


def test_it_takes_exactly_the_options_of_denoise():
    ours, theirs = (inspect.signature(f).parameters.values() for f in (tm.diagnose, tm.denoise))
    assert [(p.name, p.kind, p.default) for p in ours] == [
        (p.name, p.kind, p.default) for p in theirs
    ]


def test_it_reads_the_axes_of_labelled_arrays_and_fills_out():
    xarray = pytest.importorskip("xarray")
    x = xarray.DataArray(noisy(6, 20, 30), dims=("sample", "y", "x")).chunk()
    found, out = tm.diagnose(x, 5, "tv"), np.empty(x.shape, "f4")
    assert found.image.dims == x.dims
    assert np.allclose(found.image, tm.denoise(x.values, 5, "tv", axes="NYX"))
    assert tm.diagnose(x, 5, "tv", out=out).image is out and np.allclose(
        out, found.image, atol=1e-3
    )


CASES = {
    "bytes near 0": (noisy(40, 50, mean=5).clip(0).astype("u1"), {}),
    "colour": (noisy(40, 50, 3).astype(">u2"), {"strength": 1.5, "dtype": np.float32}),
    "bands": (noisy(6, 20, 30), {"channel_axis": 0, "sigma": [5, 6, 7, 8, 9, 10]}),
    "volume": (noisy(6, 20, 30).astype("i2"), {"spacing": np.array([3, 1, 1])}),
    "batch": (torch.tensor(noisy(5, 2, 20, 30)).bfloat16(), {"method": "tv"}),
    "signals": (torch.tensor(noisy(2, 1, 70)), {"noise": "gaussian"}),
    "a map": (noisy(20, 30), {"sigma": noisy(20, 30, mean=10, sigma=1)[::-1], "despike": True}),
    "one pixel": (np.ones((1, 1), "f4"), {}),
    "one row": (noisy(1, 900), {}),
    "constant": (np.zeros((30, 30), "u2"), {}),
    "bits": (noisy(20, 20) > 100, {}),
    "all holes": (np.full((20, 20), np.nan), {}),
    "empty": (np.zeros((0, 20), "f4"), {}),
    "huge values": (noisy(20, 20) * 1e200, {}),
    "tiny values": (noisy(20, 20) * 1e-200, {}),
    "far from 0": (noisy(20, 20, mean=1e15, sigma=1), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_result_and_the_warnings_are_those_of_denoise(case):
    data, options = CASES[case]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        expected = tm.denoise(data, **options)
        raised = tuple(str(warning.message) for warning in caught)
        found = tm.diagnose(data, **options)
    assert len(caught) == len(raised) and found.warnings == raised
    assert {type(text) for text in found.warnings} <= {str}
    assert found.image.dtype == expected.dtype

    def wide(x):
        assert type(x) is type(data) and x.shape == data.shape
        return x.double().numpy() if isinstance(x, torch.Tensor) else x.astype(float)

    np.testing.assert_array_equal(wide(found.image), wide(expected))
    np.testing.assert_allclose(wide(found.removed), wide(data) - wide(expected), rtol=1e-6)
    assert (wide(found.sigma) >= 0).all() and "float" in str(found.sigma.dtype)
    assert Image.open(io.BytesIO(found._repr_png_())).format == "PNG"


def test_sigma_is_in_the_datas_units_and_layout_and_both_curves_are_true(drawn):
    found = tm.diagnose(noisy(64, 64, 2, mean=9000, sigma=(50, 200)), channel_axis=2, strength=2)
    np.testing.assert_allclose(found.sigma.mean((0, 1)), (50, 200), rtol=0.1)
    assert found.noise == "even noise" and "strength 2" in found.recipe
    channel = int(drawn["panel"][0][1].removesuffix(")")[-1])
    sigma, removed, used = (np.nanmedian(values) for *_, values in drawn["chart"][0][2])
    own = found.sigma[..., channel].mean()
    expected = own, found.removed[..., channel].std(), 2 * own
    np.testing.assert_allclose((sigma, removed, used), expected, rtol=0.1)


def test_the_image_keeps_its_gradient():
    x = torch.rand(3, 20, 20, requires_grad=True)
    ours, theirs = tm.diagnose(x).image, tm.denoise(x)
    assert torch.equal(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(y.square().sum(), x) for y in (ours, theirs)))


def test_the_saved_sheet_shows_holes_as_holes(tmp_path):
    data = np.ma.masked_array(noisy(64, 64), False)
    counts = []
    for rows in 0, 16:
        data[:rows] = np.ma.masked
        (found := tm.diagnose(data)).save(path := tmp_path / "sheet.png")
        assert path.read_bytes() == found._repr_png_()
        assert np.array_equal(found.removed.mask, data.mask)
        counts.append((np.array(Image.open(path)) == HOLE_COLOURS[0]).all(-1).sum())
    assert counts[0] == 0 and counts[1] > 4 * 512 * 128 / 2
    with pytest.raises(ValueError, match=r"end its name in \.png"):
        found.save(tmp_path / "sheet.pdf")


def test_a_reduced_picture_keeps_its_grain_and_an_erased_star(drawn):
    before = noisy(1500, 2100, mean=0, sigma=1)
    before[701, 1303] = 9
    sheet.draw([compared(before, np.zeros_like(before))], "", (), "", 1)
    (*_, shown, grey, size), (*_, same, _), (*_, removed, signed, _) = drawn["panel"][:3]
    assert size == (366, 512) and grey == same and signed.low == -signed.high
    assert shown.max() == removed.max() == 9 and 0.98 < removed.std() < 1.02
    _, title, crop, _, size = drawn["panel"][5]
    assert "most removed" in title and crop.max() == 9 and size == (4 * 48, 4 * 128)


def test_the_flat_crop_avoids_padding_and_the_detailed_one_finds_detail():
    after = np.zeros((90, 300))
    after[:, 200:] = 50 * (np.arange(100) % 4 < 2)
    before = after + noisy(90, 300, mean=0, sigma=1) * (np.arange(300) >= 100)
    plane = compared(before, after + 0.1 * (before - after))
    found = views.crops(plane, views.reduced(plane, (90, 300)), (10, 20))
    assert 85 < found["Flat"][1].start <= 180 < found["Detail"][1].start


def test_a_series_shows_the_mean_of_what_was_removed_and_every_note(drawn):
    frames = noisy(100, 16, 16, sigma=1)
    frames[:, 5, 7] += 1
    images = [compared(frame, np.full_like(frame, 100)) for frame in frames]
    report = ImageReport(notes=(Doubt("stars"),), kept=(True,))
    images[41] = compared(frames[41], frames[41], report=report, name="page 41")
    sheet.draw(images, "", ("a hint", *report.notes), "", 1)
    panels = {title: planes for _, title, planes, *_ in drawn["panel"]}
    expected = (np.delete(frames, 41, 0) - 100).sum(0) / 100
    np.testing.assert_allclose(panels["Mean of what was removed, over 100 frames"][0], expected)
    assert "Before (page 41)" in panels
    notes = [("Warning (for 1 of 100 images): stars.", ALARM), ("Note: a hint.", INK)]
    assert drawn["paragraph"][2:4] == notes


def test_a_volume_has_three_sections_in_true_proportions(drawn):
    data = noisy(8, 32, 64)
    tm.diagnose(data, 10, "monte", spacing=(3, 1, 1))
    sections = drawn["panel"][:9:3]
    assert [size for *_, size in sections] == [(256, 512), (192, 512), (384, 512)]
    for (_, _, shown, *_), expected in zip(
        sections, (data[4], data[:, 16], data[..., 32]), strict=True
    ):
        assert np.array_equal(shown[0], expected)


def test_a_huge_volume_is_only_sampled(monkeypatch):
    monkeypatch.setattr(views, "_SERIES_VALUES", 2**20)
    read, at = [], Comparison.at
    monkeypatch.setattr(Comparison, "at", lambda *a: read.append((v := at(*a)).before.size) or v)
    volume = np.broadcast_to(noisy(600, 600), (3000, 600, 600))
    sheet.draw([compared(volume, volume)], "", (), "", 1)
    assert sum(read) < volume.size / 100


def test_a_star_field_gets_a_bent_scale_whose_labels_are_true():
    sky = noisy(10000, mean=1000, sigma=5)
    sky[:200], sky[200] = np.geomspace(1100, 60000, 200), 1e9
    scale = scales.for_brightness(sky)
    assert scale.high < 60000 and 0.02 < scale.position(np.array(1000.0)) < 0.5
    for share, label in scale.ticks():
        assert scale.position(np.array(float(label))) == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize(("low", "count"), [(0, 5), (-1.046e9, 3)])
def test_long_labels_of_a_scale_do_not_run_into_each_other(low, count, monkeypatch):
    labels = []
    monkeypatch.setattr(Canvas, "_text", lambda _, x, y, text, *a, **k: labels.append(text))
    scale = scales.ColourScale(low, low + 4e5)
    Canvas().panel(0, "", np.zeros((1, 2, 2)), scale, (2, 2))
    assert len(labels[1:]) == count and float(labels[-1]) == scale.high
