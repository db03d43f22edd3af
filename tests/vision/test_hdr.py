import numpy as np
import pytest
from vision import scenes
from vision.scenes import log_error

from manilr.vision import merge_hdr

TIMES = 3.0 ** np.arange(-2, 3)
IMAGES, RADIANCE = scenes.exposures(TIMES)


@pytest.mark.parametrize("dtype, scale", [("u1", 1), ("u2", 257), ("u2", 16), ("f4", 1 / 255)])
def test_the_response_is_undone_and_a_still_scene_has_no_ghosts(dtype, scale):
    merged = merge_hdr(IMAGES.astype(dtype) * scale, TIMES)
    assert log_error(merged.radiance, RADIANCE) < 0.03
    assert np.median(merged.radiance / RADIANCE) == pytest.approx(1, abs=0.1)
    assert not merged.ghosts.any()


@pytest.mark.parametrize("channels", [np.s_[:], 1])
def test_pasted_objects_are_found_and_left_out(channels):
    images, where = scenes.pasted(IMAGES)
    merged = merge_hdr(images[..., channels], TIMES)
    assert log_error(merged.radiance, RADIANCE[..., channels], where.any(axis=0)) < 0.06
    assert merged.ghosts[where].mean() > 0.9
    assert merged.ghosts[~where].mean() < 0.02


def test_alpha_is_not_taken_for_light():
    opaque = np.concatenate([IMAGES, np.full_like(IMAGES[..., :1], 255)], axis=3)
    expected = merge_hdr(IMAGES, TIMES).radiance
    np.testing.assert_array_equal(merge_hdr(opaque, TIMES).radiance, expected)


def test_times_are_estimated_in_any_order():
    times = np.array([4, 1, 30, 10])
    images = np.minimum(np.multiply.outer(times / 10, RADIANCE), 1) ** (1 / 2.2)
    merged = merge_hdr(scenes.pasted(np.rint(255 * images).astype(np.uint8))[0])
    np.testing.assert_allclose(merged.exposure_times, times, rtol=0.03)
    assert log_error(merged.radiance, RADIANCE) < 0.05


def test_a_pixel_that_no_exposure_shows_stays_dark_or_bright():
    images = IMAGES.copy()
    images[:, 5, 5], images[:, 9, 9] = 0, 255
    merged = merge_hdr(images, TIMES)
    assert 0 < merged.radiance[5, 5].max() == merged.radiance.min()
    assert merged.radiance[9, 9].min() == pytest.approx(1 / TIMES.min(), rel=0.01)
    picture = merged.tone_mapped()
    assert picture[5, 5].max() < 5 and picture[9, 9].min() > 250


@pytest.mark.parametrize("level", [0, 255])
def test_blank_exposures_are_finite(level):
    merged = merge_hdr(np.full((3, 10, 10), level, np.uint8), [1, 2, 4])
    np.testing.assert_allclose(merged.radiance, level / 255, atol=0.005)


@pytest.mark.parametrize(
    "times, message",
    [([1, 2], "5 images, but 2"), ([1, 2, 0, 4, 5], "positive"), (1 / TIMES, "1/250, not 250")],
)
def test_wrong_times_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        merge_hdr(IMAGES, times)


def test_exposures_that_share_nothing_need_their_times():
    with pytest.raises(ValueError, match="Give the times"):
        merge_hdr([np.zeros((9, 9), np.uint8), np.full((9, 9), 255, np.uint8)])


def test_the_people_in_arch_are_left_out(data_dir):
    images = scenes.read_all(data_dir / "hdr/arch", "*.jpg")
    merged, people = merge_hdr(images), np.s_[560:700, 110:170]
    assert merged.ghosts[3][people].mean() > 0.95
    empty = merge_hdr(images[[2, 4]], merged.exposure_times[[2, 4]])
    assert log_error(merged.radiance[people], empty.radiance[people]) < 0.25
