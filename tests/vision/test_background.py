import numpy as np
import pytest
from vision.scenes import f_measure, traffic

from manilr.vision import separate_background


@pytest.mark.parametrize("grey", [False, True])
@pytest.mark.parametrize("dtype, scale", [("u1", 1), ("u2", 257), ("f4", 1e-8), ("f8", 1e8)])
def test_every_type_and_scale_gives_the_scene_and_the_object(grey, dtype, scale):
    frames, truth, scene = traffic(grey=grey)
    frames = frames.astype(dtype) * scale
    frames.flags.writeable = False
    parts = separate_background(frames)
    assert f_measure(parts.mask, truth) > 0.97
    assert np.abs(parts.background / scale - scene).mean() < 0.6
    assert parts.background.dtype == ("f8" if dtype == "f8" else "f4")
    np.testing.assert_allclose(parts.background + parts.foreground, frames, atol=1e-3 * scale)


def test_a_lamp_adds_a_basis_image_and_no_objects():
    frames, truth, _ = traffic(60, grey=True)
    lamp = np.multiply.outer(np.arange(60) // 10 % 2, np.linspace(0, 1, 96) ** 2)[:, None]
    parts = separate_background(frames * (1 + lamp))
    assert parts.rank == 2
    assert f_measure(parts.mask, truth) > 0.95


def test_whatever_is_missing_is_ignored():
    frames, truth, scene = traffic()
    known = np.random.default_rng(0).random(truth.shape) > 0.2
    known[:, 5, 5] = known[7] = truth[7] = False  # a dead pixel and a dropped frame
    parts = separate_background(np.where(known[..., None], frames, np.inf), known)
    by_nan = separate_background(np.where(known[..., None], frames, np.nan))
    np.testing.assert_array_equal(parts.background, by_nan.background)
    assert f_measure(parts.mask, truth) > 0.95
    assert np.abs(parts.background - scene).max() < 15
    assert not parts.foreground[~known].any()


@pytest.mark.parametrize("level, noise", [(0, 0), (100, 0), (100, 10)])
@pytest.mark.parametrize("count", [2, 30])
def test_an_empty_scene_has_no_objects(level, noise, count):
    frames = np.random.default_rng(0).normal(level, noise, (count, 30, 40))
    parts = separate_background(frames)
    assert parts.mask.mean() < (0.02 if noise else 1e-9)
    assert parts.background.mean() == pytest.approx(level, abs=1)


def test_sensitivity_finds_a_faint_object():
    frames = np.full((20, 40, 40), 200.0)
    frames[3, 10:20, 10:20] -= 10
    assert not separate_background(frames).mask.any()
    assert separate_background(frames, sensitivity=4).mask[3, 15, 15]


def test_highway(data_dir):
    data = np.load(data_dir / "video/highway.npz")
    frames, truth = data["frames"], data["gt"]
    assert f_measure(separate_background(frames).mask, truth) > 0.95
    drifting = np.minimum(frames * np.linspace(0.7, 1.3, 600, dtype="f4")[:, None, None], 255)
    known = np.random.default_rng(0).random(frames.shape) > 0.1
    assert f_measure(separate_background(drifting, known).mask, truth) > 0.94
