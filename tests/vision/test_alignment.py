import numpy as np
import pytest
from PIL import Image
from vision import scenes

from manilr.vision import align

pytestmark = pytest.mark.filterwarnings("error:Could not align")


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
    with pytest.warns(UserWarning, match="Could not align"):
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


def test_a_view_far_off_and_an_unrelated_picture_are_named():
    photo = scenes.photograph(size=(300, 200), grey=True)
    views = [photo[80:176, x : x + 96] for x in (30, 33, 28, 31, 90, 90)]
    views.append(scenes.photograph("flower", (96, 96), grey=True))
    with pytest.warns(UserWarning, match=r"align images\[4\] .*images\[5\] .*images\[6\] "):
        scores = align(views, "translation", rank=1).scores
    assert scores[:4].min() > 0.8 and scores[4:].max() < 0.1


def test_initial_transforms_reach_views_that_are_far_off_or_turned():
    photo = scenes.photograph(size=(300, 200), grey=True)
    views = [photo[80:176, 30:126], photo[80:176, 70:166], np.rot90(photo[80:176, 30:126], 2)]
    truth = np.array([np.eye(2, 3), [[1, 0, -40], [0, 1, 0]], [[-1, 0, 95], [0, -1, 95]]])
    initial = truth.copy()
    initial[:, 0, 2] += [0, 2, 2]  # the turn reverses the last, so the errors cancel
    result = align(views, initial=initial)
    np.testing.assert_allclose(result.transforms[:, :2], truth, atol=0.3)
    assert result.scores.min() > 0.9


@pytest.mark.parametrize(
    "boxes, sides",
    [
        ([(20, 80), (22, 77), (18, 83)], [80, 77, 83]),
        ([(20, 80), (20, 80), (20, 80)], [80, 56, 130]),
        ([(20, 80), (32, 56), (0, 120)], [80, 56, 120]),
    ],
    ids=["detected", "resized", "cropped"],
)
def test_pictures_may_differ_in_size(boxes, sides):
    photo = scenes.photograph(size=(240, 160))[30:, 20:]
    views = [
        np.array(Image.fromarray(photo[at : at + size, at : at + size]).resize((side, side)))
        for (at, size), side in zip(boxes, sides, strict=True)
    ]
    result = align(views)
    assert result.aligned.shape == (3, 80, 80, 3)
    places = [
        at + ((matrix @ [20, 60, 1])[:2] + 0.5) * size / side
        for (at, size), side, matrix in zip(boxes, sides, result.transforms, strict=True)
    ]
    assert np.ptp(places, axis=0).max() < 0.3


@pytest.mark.parametrize(
    "region",
    [(40, 40, 48, 48), np.s_[36:92, 36:92], np.hypot(*np.mgrid[-64:64, -64:64]) < 28],
    ids=["box", "slices", "mask"],
)
def test_a_region_aligns_a_face_and_not_its_still_background(region):
    views, truth = scenes.turning_faces()
    found = align(views, "similarity", region=region).transforms
    eyes = np.linalg.inv(truth) @ found @ [[48, 80], [52, 52], [1, 1]]
    assert np.ptp(eyes, axis=0).max() < 0.5


@pytest.mark.parametrize(
    "options, message",
    [
        ({"region": (10, 10, 20, 20)}, "within the common frame of 20 x 20"),
        ({"region": np.s_[:4, :]}, "at least 8 x 8"),
        ({"region": np.ones((5, 5), bool)}, r"shape \(5, 5\)"),
        ({"region": "face"}, "x, y, width, height"),
        ({"initial": np.eye(3)}, "each of the 2 pictures"),
        ({"initial": [np.eye(3), np.ones((3, 3))]}, r"images\[1\] must be finite and invertible"),
    ],
)
def test_a_wrong_region_or_start_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        align(np.ones((2, 20, 20)), **options)


def test_faces_in_changing_light_get_no_warning(data_dir):
    faces = scenes.read_all(data_dir / "yaleb/yaleB01", "*.pgm")[3::8, ::3, ::3]
    assert align(faces).scores.min() > 0.1
