import pickle

import numpy as np
import pytest
from vision import clips
from vision.scenes import f_measure

from manilr.vision import BackgroundTracker


def tracked(frames, **options):
    tracker = BackgroundTracker(**options)
    return np.array([tracker.update(frame) for frame in frames])


def score(clip, start=100, **options):
    return f_measure(tracked(clip[0], **options)[start:], clip[1][start:])


@pytest.mark.parametrize("name, least", [("highway", 0.93), ("fall", 0.91), ("traffic", 0.86)])
def test_public_scenes_in_drifting_light(data_dir, name, least):
    assert score(clips.drifting(clips.public(data_dir, name))) > least


@pytest.mark.parametrize("stirred", [clips.windy, clips.watery])
def test_a_background_that_moves_is_learned(stirred):
    assert score(clips.crossed(stirred(clips.still()))) > 0.95


def test_objects_before_a_blank_wall():
    assert score(clips.crossed(np.full((100, 96, 128), 120.0), noise=4), 30) > 0.98


def test_slow_objects_are_not_adopted():
    assert score(clips.crossed(clips.still(200), radius=12, speed=0.4)) > 0.95


def test_masks_and_background_follow_a_shaking_camera():
    frames, truth = clips.shaken(clips.crossed(clips.still(80, grey=False)))
    tracker = BackgroundTracker()
    masks = np.array([tracker.update(frame) for frame in frames])
    assert f_measure(masks[50:], truth[50:]) > 0.9
    assert np.median(np.abs(tracker.background - frames[-1])) < 3


def test_a_slow_pan_is_followed():
    shifts = np.outer(np.arange(-60, 60), [0.4, 0])
    clip = clips.crossed(clips.still(120, (170, 140)), 6)
    assert score(clips.moved(clip, shifts, np.zeros(120), 25), 60) > 0.85


@pytest.mark.parametrize("part", [np.s_[:, :], np.s_[:, :64], np.s_[10:40, 80:120]])
def test_a_lasting_change_is_learned_within_50_frames(part):
    scene = clips.still(130)
    scene[60:, *part] = scene[60:, ::-1, ::-1][:, *part] * 0.8 + 30
    frames, truth = clips.crossed(scene)
    masks = tracked(frames)
    assert f_measure(masks[110:], truth[110:]) > 0.95


def test_a_view_that_is_blocked_for_a_moment_is_not_forgotten():
    frames, truth = clips.crossed(clips.still(80))
    frames[50:70] = clips.still(20, name="flower")
    assert f_measure(tracked(frames)[70:], truth[70:]) > 0.97


def test_an_object_in_the_first_frame_leaves_no_ghost():
    frames = clips.crossed(clips.still(20), objects=0)[0]
    frames[:4, 10:40, 70:100] = 0
    masks = tracked(frames)
    assert masks[5].any() and not masks[15:].any()


def test_memory_is_constant_and_a_copy_goes_on_alike():
    frames = clips.crossed(clips.still(120, (64, 48)), radius=5)[0]
    tracker, sizes = BackgroundTracker(), []
    for frame in frames:
        tracker.update(frame)
        sizes.append(len(pickle.dumps(tracker)))
    assert max(sizes[60:]) < 1.05 * max(sizes[:60])
    copy = pickle.loads(pickle.dumps(tracker))
    for frame in frames[:10]:
        np.testing.assert_array_equal(copy.update(frame), tracker.update(frame))


@pytest.mark.parametrize("dtype, scale", [("u2", 257), ("i4", 1), ("f4", 1e-8), ("f8", 1e8)])
def test_every_type_and_scale(dtype, scale):
    frames, truth = clips.crossed(clips.still(50))
    frames = frames.astype(dtype) * scale
    frames.flags.writeable = False
    assert score((frames, truth), 35) > 0.97


def test_large_frames_get_masks_of_their_own_size():
    assert score(clips.crossed(clips.still(30, (401, 301)), radius=25, speed=12), 22) > 0.95


def test_whatever_is_missing_is_ignored():
    frames, truth = clips.crossed(clips.still(70))
    known = np.random.default_rng(0).random(truth.shape) > 0.2
    known[:, :6] = known[0] = known[60] = truth[60] = truth[:, :6] = False
    masks, tracker = tracked(np.where(known, frames, np.nan)), BackgroundTracker()
    assert f_measure(masks[50:], truth[50:]) > 0.9
    for frame, seen, mask in zip(frames, known, masks, strict=True):
        np.testing.assert_array_equal(tracker.update(frame, seen), mask)


@pytest.mark.parametrize("level", [0, 1, 255])
def test_a_stream_may_begin_blank(level):
    frames, truth = clips.crossed(clips.still(80))
    frames[:10] = level
    assert score((frames, truth), 60) > 0.95


@pytest.mark.parametrize("shape", [(1, 1), (2, 7, 3), (30, 5)])
def test_tiny_still_frames_have_no_objects(shape):
    assert not tracked([np.random.default_rng(0).random(shape)] * 20).any()


def test_mistakes_are_named():
    tracker = BackgroundTracker()
    with pytest.raises(AttributeError, match="no background until"):
        _ = tracker.background
    with pytest.raises(ValueError, match="one frame"):
        tracker.update(np.zeros((5, 30, 40)))
    tracker.update(np.zeros((30, 40)))
    with pytest.raises(ValueError, match=r"earlier ones had \(30, 40\)"):
        tracker.update(np.zeros((40, 30)))
    with pytest.raises(ValueError, match="sensitivity"):
        BackgroundTracker(sensitivity=0)
