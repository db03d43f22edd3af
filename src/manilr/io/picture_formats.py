"""Pictures to and from the bytes of their files.

Pillow reads most files, with no extra. What it would cut to 8 bits or cannot open goes to
tifffile if it is a TIFF, and otherwise to OpenCV.
"""

import io
import re
import warnings
import zlib
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageOps, ImageSequence

from manilr.io import tiff
from manilr.io.pixels import Picture, describe, exposure_of, stretched, usual_type
from manilr.support.extras import require
from manilr.support.types import Array

_PNG_HEADER_BYTES = 33
_PILLOW_SETTINGS: dict[str, dict[str, Any]] = {
    **{suffix: {"format": "JPEG", "quality": 95} for suffix in (".jpg", ".jpeg")},
    ".webp": {"format": "WEBP", "lossless": True, "exact": True},
}


def _by_opencv(contents: bytes) -> Array:
    cv2 = require("cv2", "vision")
    flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR  # which also obey EXIF rotation
    try:
        pixels = cv2.imdecode(np.frombuffer(contents, np.uint8), flags)
    except cv2.error:
        pixels = None
    if pixels is None:
        raise ValueError("it is damaged, or in an unknown format")
    return np.atleast_3d(pixels)[..., ::-1]


def _pages(image: Any) -> int:
    """How many pictures the file holds, apart from previews."""
    if image.format != "TIFF":
        return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    kinds = [
        image.tag_v2.get(ExifTags.Base.NewSubfileType, 0) for _ in ImageSequence.Iterator(image)
    ]
    full = [k for k, kind in enumerate(kinds) if not kind & tiff.PREVIEW_OR_MASK] or [0]
    image.seek(full[0])
    return len(full)


def _eight_bits(image: Any, profile: bytes | None) -> Array:
    if image.mode == "CMYK" and profile:  # Only the profile knows what the inks look like.
        from PIL import ImageCms

        with suppress(ImageCms.PyCMSError):
            screen = ImageCms.createProfile("sRGB")
            image = ImageCms.profileToProfile(image, io.BytesIO(profile), screen, outputMode="RGB")
    return np.array(image.convert("L" if image.mode in ("1", "L", "LA") else "RGB"))


def _by_pillow(image: Any, contents: bytes) -> Picture:
    layout = str([tile[3] for tile in image.tile])  # such as "RGB;16B", or a PPM's white level
    white = max(map(int, re.findall(r"\d+", layout)), default=0) if image.format == "PPM" else 0
    deep_colour = image.mode in ("RGB", "RGBA") and (";16B" in layout or white > 255)
    exif, profile = image.getexif(), image.info.get("icc_profile")
    tags = {**exif, **exif.get_ifd(ExifTags.IFD.Exif)}
    image, alpha = ImageOps.exif_transpose(image), None
    if image.has_transparency_data:
        alpha = np.array(image.convert("RGBA").getchannel("A"))
    if deep_colour:
        pixels = stretched(_by_opencv(contents), white or 65535)
        pixels = pixels[..., :1] if "LA;" in layout else pixels
    elif image.mode[0] in "IF":
        pixels = np.array(image)
        pixels = usual_type(pixels.view(np.uint32) if "I;32N" in layout else pixels)
        pixels = stretched(pixels, 4095) if "I;12" in layout else pixels
    else:
        pixels = _eight_bits(image, profile)
    exposure = exposure_of({ExifTags.TAGS.get(tag, ""): value for tag, value in tags.items()})
    return Picture(np.atleast_3d(pixels), alpha, *exposure, profile)


def _from_tiff(contents: bytes) -> Picture:
    pages = 1
    with suppress(OSError, SyntaxError, ValueError):  # tifffile knows more kinds than Pillow
        with warnings.catch_warnings(action="ignore"):
            image = Image.open(io.BytesIO(contents))
            pages = _pages(image)
        if pages == 1 and tiff.suits_pillow(image):
            picture = _by_pillow(image, contents)
            tiff.warn_of_unused_bands(image)
            return picture
    tiff.check_one_page(pages)
    return tiff.read_tiff(contents) or Picture(_by_opencv(contents))


def _decoded(contents: bytes) -> Picture:
    if contents.startswith(tiff.SIGNATURES):
        return _from_tiff(contents)
    try:
        image = Image.open(io.BytesIO(contents))
    except Image.UnidentifiedImageError:
        return Picture(_by_opencv(contents))
    tiff.check_one_page(_pages(image))
    return _by_pillow(image, contents)


def suits(profile: bytes | None, pixels: Array) -> bool:
    """Whether `profile` is for pixels with this many colours."""
    return profile is not None and profile[16:20] == (b"RGB " if pixels.shape[2] > 2 else b"GRAY")


def decode(contents: bytes) -> Picture:
    picture = _decoded(contents)
    return replace(
        picture,
        alpha=None if np.all(picture.alpha == 255) else picture.alpha,
        profile=picture.profile if suits(picture.profile, picture.pixels) else None,
    )


def _with_profile(png: bytes, profile: bytes) -> bytes:
    """OpenCV writes no profile, and Pillow no 16-bit colour."""
    chunk = b"iCCP" + b"ICC profile\0\0" + zlib.compress(profile)
    framed = (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4)
    return png[:_PNG_HEADER_BYTES] + framed + png[_PNG_HEADER_BYTES:]


def encode(pixels: Array, suffix: str, profile: bytes | None) -> bytes:
    """The file for `pixels`, whose type and channels the format must have. Alpha comes last."""
    if suffix.startswith(".tif"):
        return tiff.encode_tiff(pixels, profile)
    grey = pixels.shape[2] == 1
    if suffix in _PILLOW_SETTINGS:
        image, file = Image.fromarray(pixels[..., 0] if grey else pixels), io.BytesIO()
        image.save(file, icc_profile=profile, **_PILLOW_SETTINGS[suffix])
        return file.getvalue()
    ordered = pixels if grey else pixels[..., [2, 1, 0, 3][: pixels.shape[2]]]
    done, encoded = require("cv2", "vision").imencode(suffix, np.ascontiguousarray(ordered))
    if not done:
        raise ValueError(f"it is {describe(pixels)}")
    return _with_profile(encoded.tobytes(), profile) if profile else encoded.tobytes()
