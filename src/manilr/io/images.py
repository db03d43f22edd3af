"""Picture files in and out. Pixels are height x width x channels, in RGB order and upright.

Pillow reads most files and all EXIF. OpenCV takes what Pillow would cut to 8 bits or cannot open:
colour at 16 bits or in floats.
"""

import errno
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageOps

from manilr.support.atomic import PathLike, atomic_write, check_writable
from manilr.support.checks import check_memory
from manilr.support.extras import require
from manilr.support.paths import natural_order
from manilr.support.types import Array

# The types that each format holds. Any other is converted to the last.
_TYPES = {
    **dict.fromkeys((".jpg", ".jpeg", ".bmp", ".webp"), ("uint8",)),
    **dict.fromkeys((".png", ".pgm", ".ppm", ".pnm"), ("uint8", "uint16")),
    **dict.fromkeys((".tif", ".tiff"), ("uint8", "uint16", "float32")),
    **dict.fromkeys((".hdr", ".pfm"), ("float32",)),
}
_READABLE = {*_TYPES, ".gif", ".pbm", ".jp2", ".avif"}
_WITH_ALPHA = (".png", ".tif", ".tiff", ".webp")


@dataclass(frozen=True)
class Picture:
    """`pixels` have one channel or three. `alpha` is 8-bit, and None if the picture is opaque."""

    pixels: Array
    alpha: Array | None = None
    exposure: float | None = None  # seconds, as if at f/1 and ISO 1 where those are recorded
    seconds: float | None = None


def list_pictures(sources: Iterable[PathLike]) -> list[Path]:
    """The named files as given, and the pictures in each named folder in natural order."""
    paths = []
    for source in map(Path, sources):
        if not source.exists():
            raise FileNotFoundError(errno.ENOENT, "No such file or folder", str(source))
        found = [source]
        if source.is_dir():
            visible = (x for x in source.iterdir() if x.is_file() and not x.name.startswith("."))
            found = [x for x in visible if x.suffix.lower() in _READABLE]
        if not found:
            raise ValueError(f"{source} holds no pictures, such as .png, .jpg or .tif files.")
        paths += sorted(found, key=natural_order)
    return paths


def _is_deep_colour(image: Any) -> bool:
    bits = np.max(getattr(image, "tag_v2", {}).get(ExifTags.Base.BitsPerSample, 8))
    layouts = str([tile[3] for tile in image.tile])
    wide_ppm = image.format == "PPM" and any(int(x) > 255 for x in re.findall(r"\d+", layouts))
    return image.mode in ("RGB", "RGBA") and (bits > 8 or ";16B" in layouts or wide_ppm)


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


def _exposure(image: Image.Image) -> tuple[float | None, float | None]:
    exif, names = image.getexif(), ExifTags.Base
    tags = {**exif, **exif.get_ifd(ExifTags.IFD.Exif)}

    def number(tag: int) -> float | None:
        try:
            value = float(np.ravel(tags[tag])[0])
        except (KeyError, IndexError, TypeError, ValueError, ZeroDivisionError):
            return None
        return value if 0 < value < np.inf else None

    seconds = number(names.ExposureTime)
    gain = (number(names.ISOSpeedRatings) or 1) / (number(names.FNumber) or 1) ** 2
    return seconds and seconds * gain, seconds


def _decoded(contents: bytes) -> Picture:
    try:
        image: Any = Image.open(io.BytesIO(contents))
    except Image.UnidentifiedImageError:
        return Picture(_by_opencv(contents))
    if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:  # an MPO adds only previews
        raise ValueError(f"it holds {image.n_frames} pages. Save each as a file of its own")
    deep, exposure = _is_deep_colour(image), _exposure(image)
    image, alpha = ImageOps.exif_transpose(image), None
    if image.has_transparency_data:
        alpha = np.array(image.convert("RGBA").getchannel("A"))
    if deep:
        pixels = _by_opencv(contents)
    elif image.mode[0] in "IF":
        pixels = np.array(image)
        fits = image.mode[0] == "I" and pixels.min() >= 0 and pixels.max() < 2**16
        pixels = pixels.astype(np.uint16 if fits else np.float32)
    else:
        pixels = np.array(image.convert("L" if image.mode in ("1", "L", "LA") else "RGB"))
    return Picture(np.atleast_3d(pixels), None if np.all(alpha == 255) else alpha, *exposure)


def read_picture(path: PathLike) -> Picture:
    contents = Path(path).read_bytes()
    try:
        return _decoded(contents)
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        reason = str(error).rstrip(".")
        raise ValueError(f"{path} cannot be read as a picture: {reason}.") from error


def describe(pixels: Array) -> str:
    height, width, channels = pixels.shape
    depth = "float" if pixels.dtype.kind == "f" else f"{8 * pixels.itemsize}-bit"
    return f"{width} x {height}, {depth} {'grey' if channels == 1 else 'colour'}"


def matching_pictures(paths: Sequence[Path]) -> Iterator[Picture]:
    """Each file's picture, provided that it has the size and the kind of the first."""
    expected = ""
    for path in paths:
        picture = read_picture(path)
        found = describe(picture.pixels)
        expected = expected or found
        if found != expected:
            raise ValueError(f"{path} is {found}, but {paths[0]} is {expected}. They must match.")
        yield picture


def read_stack(paths: Sequence[Path]) -> tuple[Array, list[Picture]]:
    """All the pixels in one array, and the pictures, which are views of it."""
    stack, pictures = np.empty(0), []
    for k, picture in enumerate(matching_pictures(paths)):
        if not k:
            size = len(paths) * picture.pixels.nbytes
            check_memory(size, f"Reading {len(paths)} such pictures", "Use fewer.")
            stack = np.empty((len(paths), *picture.pixels.shape), picture.pixels.dtype)
        stack[k] = picture.pixels
        pictures.append(Picture(stack[k], picture.alpha, picture.exposure, picture.seconds))
    return stack, pictures


def exposure_times(pictures: Sequence[Picture]) -> list[float] | None:
    """EXIF's times, corrected to the first picture's aperture and ISO, or None if any lacks one."""
    exposures = [picture.exposure or 0.0 for picture in pictures]
    if not all(exposures):
        return None
    return [exposure * (pictures[0].seconds or 1) / exposures[0] for exposure in exposures]


def _white(dtype: Any) -> float:
    return 1.0 if np.dtype(dtype).kind == "f" else float(np.iinfo(dtype).max)


def converted(pixels: Array, dtype: Any, white: float | None = None) -> Array:
    """`pixels` in `dtype`, with `white` at that type's white. Integers are clipped."""
    white = white or _white(pixels.dtype)
    if pixels.dtype == dtype and white == _white(dtype):
        return pixels
    scaled = np.multiply(pixels, _white(dtype) / white, dtype=np.float32)
    if np.dtype(dtype).kind != "f":
        scaled = np.rint(np.clip(np.nan_to_num(scaled), 0, _white(dtype)))
    return scaled.astype(dtype)


def check_picture_output(path: PathLike, holding: str | None = None) -> None:
    """Refuse a path that `write_picture` would, or whose format lacks the type `holding`."""
    suffixes = [suffix for suffix, types in _TYPES.items() if holding in (None, *types)]
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"The name {path} must end in one of: {', '.join(suffixes)}.")
    check_writable(path)


def write_picture(path: PathLike, pixels: Array, alpha: Array | None = None) -> None:
    """Write in the format that the suffix names, at the pixels' depth where it has that."""
    check_picture_output(path)
    cv2, suffix = require("cv2", "vision"), Path(path).suffix.lower()
    if pixels.dtype.name not in _TYPES[suffix]:
        pixels = converted(pixels, _TYPES[suffix][-1])
    pixels = np.atleast_3d(pixels)[..., ::-1]
    alpha = alpha if suffix in _WITH_ALPHA else None
    if pixels.shape[2] == 1 and (alpha is not None or suffix == ".ppm"):
        pixels = pixels.repeat(3, axis=2)
    if pixels.shape[2] == 3 and suffix == ".pgm":
        raise ValueError(f"{path} cannot hold colour. Use .ppm or .png.")
    if alpha is not None:
        pixels = np.dstack([pixels, converted(alpha, pixels.dtype)])
    # Left alone, OpenCV stores float colour in a TIFF with a lossy code.
    options = [cv2.IMWRITE_TIFF_COMPRESSION, 8] if suffix.startswith(".tif") else []
    done, encoded = cv2.imencode(suffix, np.ascontiguousarray(pixels), options)
    if not done:
        raise ValueError(f"{path} cannot hold a picture that is {describe(pixels)}. Use .tif.")
    with atomic_write(path) as file:
        file.write(encoded.tobytes())
