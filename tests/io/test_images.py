import cv2
import numpy as np
import pytest
from PIL import ExifTags, Image

from manilr.io import images

COLOUR = np.random.default_rng(0).integers(256, size=(6, 9, 3), dtype=np.uint8)
DEEP = COLOUR.astype(np.uint16) * 250 + 3


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    "suffix, pixels",
    [
        *((suffix, COLOUR) for suffix in (".png", ".bmp", ".TIF", ".pnm")),
        *((suffix, DEEP) for suffix in (".png", ".tif", ".pnm")),
        *((suffix, np.float32(DEEP / 7)) for suffix in (".tif", ".pfm")),
    ],
)
def test_lossless_formats_keep_every_bit(tmp_path, suffix, pixels, channels):
    path, pixels = tmp_path / f"café{suffix}", pixels[..., :channels]
    images.write_picture(path, pixels)
    np.testing.assert_array_equal(images.read_picture(path).pixels, pixels, strict=True)


def test_channels_are_in_the_order_that_other_programs_expect(tmp_path):
    images.write_picture(tmp_path / "a.png", COLOUR)
    np.testing.assert_array_equal(Image.open(tmp_path / "a.png"), COLOUR)
    cv2.imwrite(tmp_path / "b.hdr", np.float32(COLOUR[..., ::-1]))
    np.testing.assert_allclose(images.read_picture(tmp_path / "b.hdr").pixels, COLOUR, atol=1)


def test_a_shallow_format_scales_and_does_not_wrap(tmp_path):
    images.write_picture(tmp_path / "a.bmp", COLOUR.astype(np.uint16) * 257)
    np.testing.assert_array_equal(Image.open(tmp_path / "a.bmp"), COLOUR)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGBA", "CMYK"])
def test_every_mode_becomes_grey_or_colour(tmp_path, mode):
    image = Image.fromarray(COLOUR).convert(mode)
    image.save(tmp_path / "a.tif")
    expected = np.atleast_3d(image.convert("L" if mode in ("1", "L", "LA") else "RGB"))
    np.testing.assert_array_equal(images.read_picture(tmp_path / "a.tif").pixels, expected)


@pytest.mark.parametrize("pixels", [COLOUR, DEEP])
def test_alpha_is_kept_apart(tmp_path, pixels):
    images.write_picture(tmp_path / "a.png", pixels, COLOUR[..., 0])
    picture = images.read_picture(tmp_path / "a.png")
    np.testing.assert_array_equal(picture.pixels, pixels)
    np.testing.assert_array_equal(picture.alpha, COLOUR[..., 0])


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("pixels", [COLOUR, DEEP[..., 0]])
def test_exif_rotation_is_obeyed(tmp_path, suffix, pixels):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    Image.fromarray(np.rot90(pixels)).save(tmp_path / f"a{suffix}", exif=exif)
    found = images.read_picture(tmp_path / f"a{suffix}").pixels
    np.testing.assert_array_equal(found, np.atleast_3d(pixels))


def test_exposure_times_allow_for_aperture_and_iso(tmp_path):
    tags = ExifTags.Base.ExposureTime, ExifTags.Base.FNumber, ExifTags.Base.ISOSpeedRatings
    for k, settings in enumerate([(0.5, 4.0, 100), (0.5, 8.0, 100), (0.25, 4.0, 800), ()]):
        exif = Image.Exif()
        exif[ExifTags.IFD.Exif] = dict(zip(tags, settings, strict=False))
        Image.fromarray(COLOUR).save(tmp_path / f"{k}.jpg", exif=exif)
    pictures = images.read_stack(images.list_pictures([tmp_path]))[1]
    assert images.exposure_times(pictures[:3]) == pytest.approx([0.5, 0.125, 2])
    assert images.exposure_times(pictures) is None


def test_a_folder_is_in_natural_order_without_its_litter(tmp_path):
    for name in ("10.png", "2.PNG", "1.png", "._1.png", "Thumbs.db", "notes.txt"):
        (tmp_path / name).touch()
    assert [x.name for x in images.list_pictures([tmp_path])] == ["1.png", "2.PNG", "10.png"]


@pytest.mark.parametrize("odd", [COLOUR[:5], DEEP, COLOUR[..., :1]])
def test_the_odd_file_of_a_stack_is_named(tmp_path, odd):
    for k, pixels in enumerate([COLOUR, COLOUR, odd]):
        images.write_picture(tmp_path / f"{k}.png", pixels)
    with pytest.raises(ValueError, match=r"2\.png is .* but .*0\.png is 9 x 6, 8-bit colour"):
        images.read_stack(images.list_pictures([tmp_path]))


@pytest.mark.parametrize("length", [0, 5, 100])
def test_a_damaged_file_is_named(tmp_path, length):
    images.write_picture(path := tmp_path / "a.png", COLOUR)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match=r"a\.png cannot be read"):
        images.read_picture(path)


def test_further_pages_are_not_dropped_silently(tmp_path):
    page = Image.fromarray(COLOUR)
    page.save(tmp_path / "a.tif", save_all=True, append_images=[page])
    with pytest.raises(ValueError, match="2 pages"):
        images.read_picture(tmp_path / "a.tif")
