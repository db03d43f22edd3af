import numpy as np
import pandas as pd
import pytest
from PIL import Image

from manilr import vision
from manilr.vision.stack import as_type, check_stack

JOBS = [vision.separate_background, vision.restore, vision.merge_hdr, vision.align]


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize(
    "images, message",
    [
        ([np.ones((9, 9), "u1"), np.ones((9, 9), "u2")], r"\[1\] is uint16"),
        (np.where(np.arange(162).reshape(2, 9, 9) == 84, np.inf, 1), r"\[1, 0, 3\] is infinite"),
        (np.full((2, 9, 9), np.nan), "No pixel"),
        (np.ones((2, 9, 9), complex), "real numbers"),
        (np.ones((2, 3, 9, 9)), "channels"),
        (np.ones((2, 0, 9)), "shape"),
        ([], "empty"),
        ("film.mp4", "must be an array"),
    ],
)
def test_impossible_pictures_are_refused(job, images, message):
    with pytest.raises((ValueError, TypeError), match=message):
        job(images)


@pytest.mark.parametrize("job", [job for job in JOBS if job is not vision.align])
def test_sizes_that_differ_are_refused(job):
    with pytest.raises(ValueError, match=r"\[2\] has shape \(9, 8\)"):
        job([np.ones((9, 9)), np.ones((9, 9)), np.ones((9, 8))])


@pytest.mark.parametrize("job", [vision.separate_background, vision.merge_hdr, vision.align])
def test_one_colour_picture_is_not_taken_for_a_stack(job):
    with pytest.raises(ValueError, match="at least 2 pictures"):
        job(np.ones((20, 20, 3)))


@pytest.mark.parametrize("shape", [(5, 6), (5, 6, 3), (2, 5, 6), (2, 5, 6, 3)])
def test_a_mask_may_leave_out_images_or_channels(shape):
    mask = np.full(shape, 255, np.uint8)
    mask[np.s_[:, 1, 4] if shape[0] == 2 else np.s_[1, 4]] = 0
    known = check_stack(np.ones((2, 5, 6, 3)), "images", mask=mask).known
    assert not known[:, 1, 4].any()
    assert np.count_nonzero(~known) == 6


@pytest.mark.parametrize("mask", [np.ones((6, 5), bool), np.arange(30).reshape(5, 6)])
def test_a_mask_of_another_shape_or_of_weights_is_refused(mask):
    with pytest.raises(ValueError, match="mask"):
        check_stack(np.ones((2, 5, 6)), "images", mask=mask)


def test_masked_arrays_and_pillow_images_are_pictures():
    image = np.arange(30, dtype=np.uint8).reshape(5, 6)
    masked = check_stack([np.ma.masked_equal(image, 7), image], "images")
    assert np.flatnonzero(~masked.known).tolist() == [7]
    np.testing.assert_array_equal(vision.restore(Image.fromarray(image)), image)


def test_integers_do_not_wrap_around():
    assert as_type(np.array([-3.0, 7.6, 300]), np.uint8).tolist() == [0, 8, 255]


def test_a_palette_image_gives_its_colours():
    colours = np.uint8([[[255, 0, 0], [0, 0, 255]]] * 2)
    image = Image.fromarray(colours).quantize(2)
    for given in image, [image, image]:
        np.testing.assert_array_equal(check_stack(given, "image", least=1).pixels[0], colours)


def test_a_frame_of_numbers_is_a_grey_picture():
    grey = np.arange(30).reshape(5, 6)
    pixels = check_stack(pd.DataFrame(grey), "image", least=1).pixels
    np.testing.assert_array_equal(pixels[0, ..., 0], grey)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_values_beyond_float32_are_refused(scale):
    with pytest.raises(ValueError, match="Rescale"):
        check_stack(np.full((2, 5, 5), scale), "images")
