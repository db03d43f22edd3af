import numpy as np
import pytest
from vision import clips
from vision.scenes import f_measure, traffic

from manilr.io.video import Footage
from manilr.vision import separate_background

pytestmark = pytest.mark.filterwarnings("error:One background")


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


def score(clip, **options):
    return f_measure(separate_background(clip[0], **options).mask, clip[1])


@pytest.mark.parametrize("name, least", [("fall", 0.92), ("traffic", 0.86)])
def test_leaves_and_a_shaking_camera_in_drifting_light(data_dir, name, least):
    assert score(clips.drifting(clips.public(data_dir, name))) > least


@pytest.mark.parametrize("stirred", [clips.windy, clips.watery])
def test_a_background_that_moves_is_not_marked(stirred):
    assert score(clips.crossed(stirred(clips.still(80)), speed=3)) > 0.96


def test_an_object_may_fill_two_fifths_of_the_view():
    assert score(clips.crossed(clips.still(80), 1, radius=40, speed=6)) > 0.98


def test_a_frame_that_saturates_shows_its_objects_alone():
    frames, truth = clips.lit(clips.crossed(clips.still(40), speed=4), 1 + (np.arange(40) == 20))
    assert np.mean(frames[20] == 255) > 0.45
    parts = separate_background(frames)
    visible = truth[20] & (np.abs(np.minimum(2 * clips.still(1)[0], 255) - frames[20]) > 50)
    assert parts.mask[20][visible].mean() > 0.95 and parts.mask[20][~truth[20]].mean() < 0.002
    assert np.abs(parts.foreground[20][~truth[20]]).mean() < 3


def test_empty_escalators_are_not_marked(data_dir):
    mask = separate_background(list(Footage(data_dir / "video/escalator.avi"))).mask
    assert mask[44:52, 70:, :100].mean() < 0.02 and mask[44:52, 40:, 100:].mean() > 0.05


@pytest.mark.parametrize("grey", [True, False])
def test_results_are_in_the_coordinates_of_each_shaken_frame(grey):
    scene = clips.still(40, grey=grey)
    frames, truth = clips.shaken(clips.crossed(scene, speed=4), reach=5, degrees=1)
    empty = clips.shaken((scene, np.zeros(scene.shape[:3], bool)), 5, 1)[0]
    parts = separate_background(frames)
    assert f_measure(parts.mask, truth) > 0.93
    assert np.median(np.abs(parts.background - empty)) < 1.5


def test_shake_may_reach_a_tenth_of_the_picture():
    clip = clips.crossed(clips.still(40, (160, 120)), speed=5)
    assert score(clips.shaken(clip, reach=10, degrees=1)) > 0.9


def test_objects_before_a_blank_wall_are_not_taken_for_shake():
    assert score(clips.crossed(np.full((50, 96, 128), 120.0), 2, radius=25, speed=4)) > 0.98


def test_a_short_spell_of_shake_is_noticed():
    shifts = np.zeros((60, 2))
    shifts[31:34] = [1.5, -1], [-2, 0.5], [0.5, 3]
    frames, truth = clips.moved(clips.crossed(clips.still(60), speed=3), shifts, np.zeros(60), 4)
    assert f_measure(separate_background(frames).mask[31:34], truth[31:34]) > 0.9


def test_a_still_camera_is_not_resampled():
    frames = clips.crossed(clips.still(40))[0]
    auto, off = (separate_background(frames, stabilise=x) for x in ("auto", False))
    np.testing.assert_array_equal(auto.background, off.background)


def test_footage_that_one_background_cannot_explain_gets_a_warning():
    clip = clips.shaken(clips.crossed(clips.still(30)), reach=12, degrees=5)
    with pytest.warns(UserWarning, match="One background does not explain.*stabilise"):
        score(clip, stabilise=False)


def test_a_pan_gets_a_warning():
    shifts = np.outer(np.arange(-30, 30), [1, 0])
    clip = clips.moved(clips.crossed(clips.still(60, (200, 160))), shifts, np.zeros(60), 32)
    with pytest.warns(UserWarning, match="If it pans.*BackgroundTracker"):
        score(clip)


def test_a_wrong_stabilise_is_refused():
    with pytest.raises(ValueError, match="stabilise must be"):
        separate_background(np.zeros((3, 9, 9)), stabilise="no")
