import itertools
import sys
from contextlib import suppress

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageOps

from manilr.cli import main
from manilr.io.images import read_picture, write_picture
from manilr.io.video import Footage

UNIT = np.random.default_rng(0).random((20, 18, 4))
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
STORAGE = [
    {"byteorder": order, "compression": compression, **rest}
    for order, compression in itertools.product("<>", [None, "zlib", "lzw"])
    for rest in ({}, {"tile": (16, 16)}, {"bigtiff": True, "predictor": compression == "lzw"})
]


def samples(dtype, channels):
    white = 1 if np.dtype(dtype).kind == "f" else np.iinfo(dtype).max
    return (UNIT[..., :channels] * white).astype(dtype), white


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def save(path, stored, planar=False, **options):
    channels = stored.shape[2]
    options = {"photometric": "rgb" if channels > 2 else "minisblack", **options}
    if channels > 1:
        options["planarconfig"] = "separate" if planar else "contig"
    if channels in (2, 4):
        options.setdefault("extrasamples", ["unassalpha"])
    tifffile.imwrite(path, np.squeeze(np.moveaxis(stored, 2, 0) if planar else stored), **options)
    return path


@pytest.mark.parametrize(
    "dtype, channels", [*itertools.product(["u1", "u2", "f4"], [1, 2, 3, 4]), ("f2", 3), ("f8", 1)]
)
def test_every_way_to_store_a_tiff(path, dtype, channels):
    stored, white = samples(dtype, channels)
    colours = 3 if channels > 2 else 1
    kinds = ["rgb"] if colours == 3 else ["minisblack", "miniswhite"]
    for options, planar, kind in itertools.product(STORAGE, {False, channels > 1}, kinds):
        picture = read_picture(save(path, stored, planar, photometric=kind, **options))
        shown = stored[..., :colours].astype(float)
        shown = white - shown if kind == "miniswhite" else shown
        assert_allclose(picture.pixels, shown, atol=1e-7, err_msg=f"{options} {planar} {kind}")
        if channels > colours:
            assert_allclose(picture.alpha, 255 * UNIT[..., colours], atol=1.01)


@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "u4"])
@pytest.mark.parametrize("options", STORAGE[::3])
def test_other_integers_keep_their_values(path, dtype, options):
    stored = samples(dtype, 1)[0]
    stored[0] *= 1 if dtype == "u4" else -1
    assert_array_equal(read_picture(save(path, stored, **options)).pixels, np.float32(stored))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_deep_tiff_turns_as_pillow_turns_others(path, orientation):
    image = Image.fromarray(stored := samples("u1", 3)[0])
    image.getexif()[274] = orientation
    save(path, np.uint16(stored), extratags=[(274, "H", 1, orientation)])
    assert_array_equal(read_picture(path).pixels, ImageOps.exif_transpose(image))


def test_a_deep_tiff_has_its_exposure(path):
    save(path, samples("u2", 3)[0], extratags=[(33434, "2I", 1, (1, 250))])
    assert read_picture(path).seconds == 1 / 250
    camera = {34665: {33434: 0.5, 33437: 4.0, 34855: 800}, 262: 0}  # white is zero
    Image.fromarray(samples("u2", 1)[0][..., 0]).save(path, tiffinfo=camera)
    assert read_picture(path).exposure == 0.5 * 800 / 4**2


def test_premultiplied_alpha_is_undone(path):
    save(path, np.full((2, 2, 4), [0.1, 0.2, 0.3, 0.5], "f4"), extrasamples=["assocalpha"])
    assert_allclose(read_picture(path).pixels[0, 0], [0.2, 0.4, 0.6])


@pytest.mark.parametrize("channels", [1, 3])
def test_twelve_bits_reach_white(tmp_path, path, channels):
    stored = np.uint16(UNIT[..., :channels] * 4095)
    header = f"P{5 if channels == 1 else 6} 18 20 4095\n".encode()
    (tmp_path / "a.pnm").write_bytes(header + stored.astype(">u2").tobytes())
    files = [tmp_path / "a.pnm"]
    with suppress(NotImplementedError):  # an old imagecodecs reads 12 bits, but cannot write them
        files.append(save(path, stored, bitspersample=12))
    for file in files:
        assert_allclose(read_picture(file).pixels, stored / 4095 * 65535, atol=0.51)


def test_deep_grey_with_alpha_in_a_png_stays_grey(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(stored := samples("u2", 2)[0]))
    assert_array_equal(read_picture(tmp_path / "a.png").pixels, stored[..., :1])


def test_opencvs_lossy_float_tiff_is_read(path):
    cv2.imwrite(path, np.full((4, 4, 3), [1, 2, 3], "f4"), [cv2.IMWRITE_TIFF_COMPRESSION, 34676])
    assert_allclose(read_picture(path).pixels[0, 0], [3, 2, 1], rtol=0.05)


def test_opencvs_alpha_is_read(path):
    cv2.imwrite(path, np.full((4, 4, 4), 257 * 9, "u2"))
    assert_array_equal(read_picture(path).alpha, 9)


@pytest.mark.parametrize("dtype, channels", [("u1", 3), ("f4", 1), ("f4", 3)])
def test_pages_are_refused_and_previews_passed_over(path, dtype, channels):
    stored = samples(dtype, channels)[0]
    save(path, stored[::2, ::2], subfiletype=1)
    save(path, stored, append=True)
    assert_array_equal(read_picture(path).pixels, stored)
    save(path, stored, append=True)
    for read in read_picture, Footage:
        with pytest.raises(ValueError, match="2 pages"):
            read(path)


def test_deep_cmyk_is_not_cut_to_8_bits_in_silence(path):
    tifffile.imwrite(path, np.zeros((4, 5, 4), np.uint16), photometric="separated")
    with pytest.warns(UserWarning, match="read at 8 bits, and this one has 16"):
        assert (read_picture(path).pixels == 255).all()


def test_bands_are_not_dropped_in_silence(path):
    with pytest.warns(UserWarning, match="5 bands"):
        read_picture(save(path, np.ones((4, 4, 5), "u2"), photometric="minisblack"))


@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
@pytest.mark.parametrize("length", [6, 100, -200])
def test_a_damaged_tiff_is_named(path, compression, length):
    path.write_bytes(save(path, samples("f4", 3)[0], compression=compression).read_bytes()[:length])
    with pytest.raises(ValueError, match=r"a\.tif cannot be read"):
        read_picture(path)


def test_without_the_extra_plain_tiffs_are_read_and_others_name_it(path, monkeypatch):
    for module in "tifffile", "cv2":
        monkeypatch.setitem(sys.modules, module, None)
    for dtype, channels in ("u1", 1), ("u1", 3), ("u2", 1), ("f4", 1):
        stored = samples(dtype, channels)[0]
        assert_array_equal(read_picture(save(path, stored, compression="lzw")).pixels, stored)
    with pytest.raises(ImportError, match=r"tifffile.*vision"):
        read_picture(save(path, samples("f4", 1)[0], byteorder=">", compression="zlib"))


@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg", ".webp"])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_profile_is_kept(path, suffix, dtype):
    picture = read_picture(save(path, samples(dtype, 4)[0], iccprofile=PROFILE))
    write_picture(out := path.with_suffix(suffix), picture.pixels, picture.alpha, picture.profile)
    with Image.open(out) as image:
        assert image.info["icc_profile"] == read_picture(out).profile == PROFILE


def test_a_lost_profile_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="colour profile"):
        write_picture(tmp_path / "a.bmp", samples("u1", 3)[0], profile=PROFILE)


@pytest.mark.parametrize(
    "line",
    [
        "restore in --robust -o out",
        "align in -o out",
        "background in -o out",
        "hdr in -o out/a.hdr",
    ],
)
def test_every_command_keeps_the_profile(tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    for folder in "in", "out":
        (tmp_path / folder).mkdir()
    scene = cv2.resize(UNIT[..., :3], (32, 32))
    for light in 120, 180, 250:
        Image.fromarray(np.uint8(scene * light)).save(f"in/{light}.png", icc_profile=PROFILE)
    assert main(line.split()) == 0
    assert {read_picture(x).profile for x in tmp_path.glob("out/**/*.png")} == {PROFILE}
