import cv2
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from vision import scenes
from vision.scenes import psnr, relative_error

from manilr.vision import restore

PHOTO = scenes.photograph()[150:246, 150:246]


def known_at_random(shape, share):
    return np.random.default_rng(0).random(shape) < share


@pytest.mark.parametrize("rank", [20, "auto"])
def test_shangs_text_removal(rank):
    damaged, known, text, truth = scenes.text_removal()
    restored = restore(damaged, known, robust=True, rank=rank)
    assert roc_auc_score(text[known], np.abs(damaged - restored)[known]) > 0.99
    assert relative_error(restored, truth) < 0.01


def test_a_picture_of_rank_40_comes_back_exactly():
    truth = scenes.cut_to_rank(scenes.photograph(size=(256, 256), grey=True), 40)
    known = known_at_random(truth.shape, 0.6)
    assert relative_error(restore(np.where(known, truth, np.nan)), truth) < 1e-6


def test_a_photograph_is_filled_better_than_by_opencv():
    known = known_at_random(PHOTO.shape[:2], 0.5)
    damaged = PHOTO * known[..., None]
    theirs = cv2.inpaint(damaged, np.uint8(~known), 3, cv2.INPAINT_NS)
    assert psnr(restore(damaged, known), PHOTO) > psnr(theirs, PHOTO) + 0.5


@pytest.mark.parametrize("dtype, scale", [("u1", 1), ("u2", 257), ("f4", 1e-8), ("f8", 1e8)])
def test_the_type_and_the_known_pixels_are_kept(dtype, scale):
    image, known = PHOTO[:40, :40, 1].astype(dtype) * scale, known_at_random((40, 40), 0.8)
    image.flags.writeable = False
    restored = restore(image, known)
    assert restored.dtype == dtype
    np.testing.assert_array_equal(restored[known], image[known])
    assert psnr(restored / scale, image / scale) > 25


@pytest.mark.parametrize("rank", [3, "auto"])
def test_whole_rows_and_columns_are_filled_from_their_neighbours(rank):
    truth = np.outer(np.linspace(1, 2, 50), np.linspace(1, 2, 60))
    known = np.ones(truth.shape, bool)
    known[20] = known[:, 30:32] = False
    np.testing.assert_allclose(restore(truth * known, known, rank=rank), truth, rtol=0.02)


def test_text_and_impulses_are_found_without_a_mask():
    truth = scenes.photograph("flower", (128, 96))
    damaged = np.where(scenes.text_mask(truth.shape, scale=0.5)[..., None], np.uint8(255), truth)
    wild = known_at_random(truth.shape[:2], 0.03)
    damaged[wild] = np.random.default_rng(1).integers(256, size=(wild.sum(), 3))
    assert psnr(restore(damaged, robust=True), truth) > psnr(damaged, truth) + 14


def test_an_undamaged_photograph_is_left_almost_alone():
    photo = scenes.photograph(size=(160, 107))
    assert np.mean(restore(photo, robust=True) != photo) < 0.02


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (2, 2), (12, 12, 4), (2, 6, 6)])
@pytest.mark.parametrize("level", [0, 7])
def test_tiny_flat_pictures_stay_flat(shape, level, robust):
    image = np.full(shape, level, np.uint8)
    known = np.arange(image.size).reshape(shape) != 1
    np.testing.assert_array_equal(restore(image * known, known, robust=robust), image)


def test_a_stack_loses_its_shadows():
    rng = np.random.default_rng(0)
    truth = np.einsum("nc,yxc->nyx", rng.uniform(0.2, 1, (40, 3)), PHOTO[:40, :40])
    shaded, known = truth.copy(), known_at_random(truth.shape, 0.6)
    for image, (y, x) in zip(shaded, rng.integers(30, size=(40, 2)), strict=True):
        image[y : y + 10, x : x + 10] *= 0.2
    assert relative_error(restore(shaded, known, robust=True), truth) < 0.04
    assert relative_error(restore(truth * known, known), truth) < 1e-5


def test_yale_faces_come_back_from_three_fifths_of_their_pixels(data_dir):
    faces = scenes.read_all(data_dir / "yaleb/yaleB01", "*.pgm")[:, ::4, ::4].astype("f4")
    restored = restore(faces, known_at_random(faces.shape, 0.6), robust=True)
    assert relative_error(restored, restore(faces, robust=True)) < 0.1
    shadows = scenes.cast_shadows(faces)
    assert restored[shadows].mean() > 1.5 * faces[shadows].mean()
