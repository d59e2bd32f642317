"""What is rare in a series survives."""

import numpy as np

import torchmonte as tm

from .scenes import cube, noisy, rms, texture


def test_brief_events_keep_their_height_and_do_not_start_early():
    y, x = np.mgrid[:48, :48]
    cells = [np.hypot(y - a, x - b) < 4 for a in (12, 36) for b in (12, 36)]
    events = [(cell, start + 3 * k) for k, cell in enumerate(cells) for start in (10, 40)]
    clean = np.full((64, 48, 48), 20.0) + 30 * sum(cells)
    for cell, start in events:
        clean[start:, cell] += 10 * np.exp(-np.arange(64 - start) / 6)[:, None]
    result = tm.denoise(np.random.default_rng(0).poisson(clean).astype("f4"), axes="TYX")
    early, peak = np.mean([result[t - 1 : t + 1, cell].mean(1) for cell, t in events], 0) - 50
    assert peak > 8.5 and early < 1 and rms(result - clean) < 0.75


def test_a_weak_line_in_a_small_area_keeps_its_depth():
    clean = cube(48, (64, 64))
    line = np.zeros_like(clean)
    line[20:24, 10:24, 30:44] = 0.04
    plain, dipped = (tm.denoise(noisy(x), axes="CYX") for x in (clean, clean - line))
    assert (plain - dipped)[line > 0].mean() > 0.9 * 0.04


def test_one_odd_member_is_kept_and_leaves_no_ghost():
    clean = cube()
    clean[7] = 0.5 + 0.15 * texture((40, 40), 1.5, seed=9)
    errors = [rms(e) for e in tm.denoise(noisy(clean), axes="CYX") - clean]
    assert errors[7] < 0.035 and max(errors[6], errors[8]) < 0.018


def test_one_pixel_with_a_spectrum_of_its_own_is_kept():
    clean = cube()
    clean[:, 20, 20] += 0.12 * (-1) ** (np.arange(32) // 3)
    assert rms((tm.denoise(noisy(clean), axes="CYX") - clean)[:, 20, 20]) < 0.07
