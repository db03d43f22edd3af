import numpy as np
import pytest
from vision import scenes

from manilr.vision import align


@pytest.mark.parametrize("family", ["translation", "similarity", "affine", "homography"])
def test_known_warps_are_recovered_despite_occlusion(family):
    views, truth = scenes.warped_views(6, 128, family)
    transforms = align(views, family).transforms
    assert scenes.corner_errors(transforms, truth, 128).max() < 0.2
    # No drift or collapse: on average, the frame's corners stay where they were.
    corners = np.column_stack([scenes.corners(128), np.ones(4)]).T
    moved = transforms @ corners
    np.testing.assert_allclose((moved / moved[:, 2:]).mean(axis=0), corners, atol=1)
    if family == "similarity":
        np.testing.assert_allclose(transforms[:, 0, 0], transforms[:, 1, 1])


def test_colour_views_in_changing_light_split_into_scene_and_occluders():
    views, truth = scenes.warped_views(8, 96, grey=False)
    views = views * np.linspace(0.5, 1, 8)[:, None, None, None] * 1e-6
    views[0, 40:44, 40:44] = np.nan
    result = align(views)
    assert scenes.corner_errors(result.transforms, truth, 96).max() < 0.2
    np.testing.assert_allclose(result.low_rank + result.outliers, result.aligned)
    assert scenes.relative_error(2 * result.low_rank[0], result.low_rank[-1]) < 0.02
    assert 0.04 < np.mean(np.abs(result.outliers).max(axis=3) > 25e-6) < 0.12


def test_oblong_pictures_keep_x_and_y_apart():
    photo = scenes.photograph(size=(200, 134), grey=True)
    first, second = align([photo[10:70, 10:170], photo[12:72, 5:165]], "translation").transforms
    np.testing.assert_allclose((second - first)[:2, 2], [5, -2], atol=0.05)


@pytest.mark.parametrize("level", [0, 9])
def test_blank_pictures_stay_where_they_are(level):
    result = align(np.full((3, 20, 20), level, np.uint8))
    np.testing.assert_allclose(result.transforms, [np.eye(3)] * 3, atol=1e-3)
    np.testing.assert_allclose(result.low_rank, level, atol=1e-3)


def test_an_unknown_transform_and_tiny_pictures_are_refused():
    with pytest.raises(ValueError, match="homography"):
        align(np.ones((2, 20, 20)), "rigid")
    with pytest.raises(ValueError, match="5 x 6 pixels"):
        align(np.ones((2, 6, 5)))


@pytest.mark.parametrize("name", ["dummy", "digits"])
def test_the_mean_of_public_sets_gets_sharper(data_dir, name):
    images = scenes.read_all(data_dir / "alignment" / name, "*.bmp")[:25]
    before, after = (np.var(np.diff(x.mean(axis=0))) for x in (images, align(images).aligned))
    assert after > 1.3 * before
