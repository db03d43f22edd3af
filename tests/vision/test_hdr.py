import numpy as np
import pytest
from vision import scenes
from vision.scenes import log_error

from manilr.vision import Merged, merge_hdr
from manilr.vision.levels import find_levels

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


@pytest.mark.parametrize(
    "black, white, gamma, dtype", [(2048, 16383, 1, "u2"), (16, 235, 2.2, "u1"), (0.1, 1, 1, "f4")]
)
def test_black_and_white_levels_are_found(black, white, gamma, dtype):
    light = np.minimum(np.multiply.outer(TIMES, RADIANCE), 1) ** (1 / gamma)
    light += np.random.default_rng(0).normal(0, 0.002, light.shape)
    merged = merge_hdr((black + (white - black) * light).astype(dtype), TIMES)
    assert merged.ghosts.mean() < 0.001
    assert log_error(merged.radiance, RADIANCE) < 0.03
    assert np.median(merged.radiance / RADIANCE) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("haze", [0, 0.15])
@pytest.mark.parametrize("toe", [0, 0.1])
@pytest.mark.parametrize("times", [TIMES, TIMES[2:], [1, 1]])
def test_haze_or_a_toe_is_not_taken_for_a_black_level(haze, toe, times):
    light = np.minimum(np.multiply.outer(times, RADIANCE.ravel() + haze), 1) ** (1 / 2.2)
    sample = np.rint(255 * (light - toe * np.sin(2 * np.pi * light)))
    assert find_levels(sample, 255) == (0, 255)


def test_the_preview_neither_clips_nor_deepens_bright_colours():
    radiance = np.full((40, 40, 3), 0.01, np.float32)
    radiance[:10], radiance[0, :8] = [1.3, 1, 0.8], 5
    red, green, blue = Merged(radiance, None, None).tone_mapped()[5, 5].astype(int)
    assert 255 > red > green > blue > red - 15


def test_the_floor_of_arch_keeps_its_colour(data_dir):
    images = scenes.read_all(data_dir / "hdr/arch", "*.jpg")[:, ::2, ::2]
    picture, floor = merge_hdr(images).tone_mapped(), np.s_[420:470, 50:250]
    assert np.mean(picture.max(axis=2) == 255) < 0.01
    ours, cameras = (np.diff(x[floor].mean(axis=(0, 1))) for x in (picture, images[2]))
    assert np.all((cameras < ours) & (ours < cameras / 3))  # paler, since it is shown brighter
