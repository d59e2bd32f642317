"""Piece by piece, the result and its warnings are those in memory."""

import weakref
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import torchmonte as tm
from tests.support.large import QUICK, counts, movie, pieces_of, smallest_pieces, with_notes
from torchmonte.data.chunked import boxes, series, work
from torchmonte.data.chunked.engine import Graph
from torchmonte.data.series import run
from torchmonte.learned import streaming

SIZE = 100, 133
slow = pytest.mark.slow


def holes(shape):
    valid = np.random.default_rng(1).random(shape) > 0.03
    valid[..., 20:60, 30:90] = False
    return valid


def colour(size=SIZE):
    noise = np.random.default_rng(2).normal(0, 6, (*size, 3))
    grey = ndimage.gaussian_filter(counts(size), 1)
    return (grey[..., None] * [1, 0.8, 0.6] + noise).astype("f4")


def spiky(x):
    return np.where(np.random.default_rng(3).random(x.shape) < 0.02, 500, x)


def mosaic():
    rgb = colour((100, 331))
    raw = rgb[..., 1].copy()
    raw[::2, ::2], raw[1::2, 1::2] = 1.3 * rgb[::2, ::2, 0], rgb[1::2, 1::2, 2]
    return raw


def stars():
    random = np.random.default_rng(0)
    points = (random.random((200, 200)) < 0.08) * random.exponential(500, (200, 200))
    return (ndimage.gaussian_filter(points, 0.7) + random.normal(size=points.shape)).astype("f4")


def coarse():
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(200, 600)), 1.5)
    return (ndimage.gaussian_filter(counts(grain.shape), 3) + 60 * grain).astype("f4")


def assert_as_in_memory(x, chunks, **options):
    options = QUICK | options
    expected, notes = with_notes(x, **options)
    with smallest_pieces():
        lazy, own_notes = with_notes(da.from_array(x, chunks), **options)
    assert pieces_of(lazy) > 1 and lazy.chunks == da.from_array(x, chunks).chunks
    result = lazy.compute()
    assert result.dtype == lazy.dtype == expected.dtype and own_notes == notes
    np.testing.assert_allclose(result, expected, 0, 2e-3 if result.dtype.kind == "f" else 1)
    return result


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(run, "_MOST_MEMBERS", 24)
    monkeypatch.setattr(run, "MOST_VALUES", 24 * 32 * 32)


KINDS = {
    "integers": lambda size: (counts(size).astype("u2"), {}),
    "mask": lambda size: (counts((size[0], 2 * size[1])), {"mask": holes((size[0], 2 * size[1]))}),
    "colour": lambda size: (colour(size), {}),
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=2, derandomize=True, deadline=None)
@given(data=st.data())
def test_random_chunks(kind, data):
    x, options = KINDS[kind]((data.draw(st.integers(40, 70)), data.draw(st.integers(100, 130))))
    chunks = [data.draw(st.integers(max(1, size // 5), size)) for size in x.shape]
    assert not np.array_equal(assert_as_in_memory(x, chunks, **options), x)


@slow
@pytest.mark.parametrize("axes", ["ZYX", "YXZ", "TYX", "YXC", "ZTYX"])
@settings(max_examples=2, derandomize=True, deadline=None)
@given(data=st.data())
def test_random_chunks_of_volumes_and_series(axes, data):
    x, options = movie(60), {}
    if "Z" in axes and "T" not in axes:
        x, options = counts((90, 24, 32)), {"method": "auto", "spacing": (1, 1, 1)}
    x = (
        x.reshape(2, -1, 40, 48)
        if axes == "ZTYX"
        else x
        if axes[0] != "Y"
        else np.moveaxis(x, 0, 2)
    )
    chunks = [data.draw(st.integers(max(1, size // 4), size)) for size in x.shape]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "_MOST_MEMBERS", 24)
        assert_as_in_memory(x, chunks, axes=axes, **options)


@slow
@pytest.mark.parametrize("axes", ["ZYX", "YXZ"])
def test_streamed_volumes_skip_their_halos_without_seams(axes, monkeypatch):
    monkeypatch.setattr(streaming, "LEAST_PIXELS", 1)
    x = np.moveaxis(counts((90, 12, 201)), 0, axes.index("Z"))
    assert_as_in_memory(x, 40, axes=axes, method="auto", spacing=(1, 1, 1))


def test_a_series_has_the_blocks_that_it_has_in_memory(small_blocks):
    assert_as_in_memory(movie(30, (24, 40)), (7, 11, 40), axes="TYX")


@pytest.mark.parametrize("counts", [(24, 3, 3), (3, 3, 24)])
def test_the_borders_that_wait_do_not_grow_with_a_series(counts, monkeypatch):
    alive, held, cut = weakref.WeakSet(), [], series._cut

    def watched(*arguments):
        alive.add((part := cut(*arguments)).untyped_storage())
        held.append(sum(own.nbytes() for own in alive))
        return part

    monkeypatch.setattr(series, "_cut", watched)
    monkeypatch.setattr(run, "sides_of", lambda *_: [12, 1, 12, 12])
    frames, rows, columns = (10 * count + 2 for count in counts)
    x = torch.zeros(frames, 1, rows, columns)
    blocks = series._blocks(SimpleNamespace(along_time=True, step=1), x.shape)
    changes = series._Changes(blocks, lambda _, u, *__: u, tm.State.start(x), graph := Graph())
    graph.deliver([changes.total(box) for box in boxes.in_a_sweep(changes.edges)], lambda *_: 0)
    assert max(held) < 4 * x[:12, :, :12, :12].numel() * x.element_size()


def test_a_result_that_lost_signal_is_taken_back():
    assert np.array_equal(assert_as_in_memory(stars(), 70), stars())


CASES = {
    "NaN": lambda: (np.where(holes((100, 230)), counts((100, 230)), np.nan), {}),
    "a map of sigma": lambda: (counts(SIZE), {"sigma": np.sqrt(counts(SIZE))}),
    "photons": lambda: (counts(SIZE), {"noise": "poisson", "dtype": "uint8"}),
    "Rician": lambda: (counts(SIZE), {"noise": "rician"}),
    "spikes": lambda: (spiky(counts((64, 230))), {"despike": True}),
    "mosaic": lambda: (mosaic(), {}),
    "coarse noise": lambda: (coarse(), {}),
    "signal": lambda: (counts((2000,)), {"axes": "X"}),
    "unrelated frames": lambda: (
        np.stack([counts((64, 100), k) for k in range(3)]),
        {"axes": "TYX"},
    ),
    "sparse sample with holes": lambda: (counts((900, 1001)), {"mask": holes((900, 1001))}),
    "series with holes": lambda: (movie(40), {"axes": "TYX", "mask": holes((40, 40, 48))}),
    "series with spikes": lambda: (spiky(movie(30)), {"axes": "TYX", "despike": True}),
    "series with sigma": lambda: (movie(40), {"axes": "TYX", "sigma": np.linspace(8, 12, 40)}),
    "series with a huge value": lambda: (
        np.where(np.arange(40 * 40 * 48).reshape(40, 40, 48) == 999, np.float32(1e20), movie(40)),
        {"axes": "TYX"},
    ),
    "Rician series": lambda: (movie(40), {"axes": "TYX", "noise": "rician"}),
    "shared noise": lambda: (movie(40).repeat(2, 0) + counts((80, 40, 48)) / 50, {"axes": "TYX"}),
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_data(name, small_blocks):
    x, options = CASES[name]()
    assert_as_in_memory(x, [size // 3 + 1 for size in x.shape], **options)


def test_images_that_fit_take_any_scheme_and_are_not_read_until_asked():
    x, read = np.stack([counts((24, 24), k) for k in range(4)]), []
    source = da.from_array(x, (3, 10, 24)).map_blocks(lambda b: read.append(b) or b, meta=x[:0])
    options = {"sigma": [5, 10, 0, 20], "method": "monte", "axes": "NYX", "mask": x[0] > 90}
    lazy = tm.denoise(source, **options)
    assert not read
    np.testing.assert_allclose(lazy.compute(), tm.denoise(x, **options), atol=1e-3)


@pytest.mark.parametrize(
    ("dtype", "options", "reason"),
    [
        ("f4", {"method": "aos"}, "AOS takes its steps from the whole"),
        ("c8", {}, "complex"),
        ("f4", {"destripe": "rows"}, "destripe measures"),
        ("f4", {"fill": True}, "fill takes"),
        ("f4", {"psf": np.ones((3, 3))}, "psf solves"),
        ("f4", {"guide": np.eye(64)}, "guide is"),
    ],
)
def test_what_spans_a_large_image_is_refused(dtype, options, reason):
    with smallest_pieces(), pytest.raises(ValueError, match=f"{reason}.*--memory"):
        tm.denoise(da.ones((64, 64), dtype=dtype), **options)


@pytest.mark.parametrize("name", ["destripe", "guide"])
def test_restoration_keeps_together_what_belongs_together(name, monkeypatch):
    monkeypatch.setattr(work, "_GROUP", 1)
    x = movie(3) + 20 * np.random.default_rng(0).normal(size=48).astype("f4")
    options = {"axes": "TYX", "joint": False, "destripe": "columns"}
    if name == "guide":
        options = {"axes": "NYX", "guide": x[::-1], "fill": True, "mask": x > 80}
    lazy = tm.denoise(da.from_array(x, (1, 40, 48)), 10, **QUICK, **options)
    np.testing.assert_allclose(lazy.compute(), tm.denoise(x, 10, **QUICK, **options), atol=1e-3)
