"""Picture files and folders of them, in and out."""

import errno
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from manilr.io.picture_formats import decode, encode, suits
from manilr.io.pixels import Picture, converted, describe
from manilr.support.atomic import PathLike, atomic_write, check_writable
from manilr.support.checks import check_memory, warn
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
_WITH_PROFILE = (*_WITH_ALPHA, ".jpg", ".jpeg")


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


def read_picture(path: PathLike) -> Picture:
    contents = Path(path).read_bytes()
    try:
        return decode(contents)
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        reason = str(error).rstrip(".")
        raise ValueError(f"{path} cannot be read as a picture: {reason}.") from error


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
        pictures.append(replace(picture, pixels=stack[k]))
    return stack, pictures


def read_any_sizes(paths: Sequence[Path]) -> list[Picture]:
    """Each file's picture, provided that it has the depth and the channels of the first."""
    pictures: list[Picture] = []
    for path in paths:
        pictures.append(read_picture(path))
        first, last = pictures[0].pixels, pictures[-1].pixels
        if len(pictures) == 1:
            check_memory(
                len(paths) * first.nbytes, f"Reading {len(paths)} such pictures", "Use fewer."
            )
        if (last.dtype, last.shape[2]) != (first.dtype, first.shape[2]):
            raise ValueError(
                f"{path} is {describe(last)}, but {paths[0]} is {describe(first)}. "
                "They must match in all but size."
            )
    return pictures


def exposure_times(pictures: Sequence[Picture]) -> list[float] | None:
    """EXIF's times, corrected to the first picture's aperture and ISO, or None if any lacks one."""
    exposures = [picture.exposure or 0.0 for picture in pictures]
    if not all(exposures):
        return None
    return [exposure * (pictures[0].seconds or 1) / exposures[0] for exposure in exposures]


def check_picture_output(path: PathLike, holding: str | None = None) -> None:
    """Refuse a path that `write_picture` would, or whose format lacks the type `holding`."""
    suffixes = [suffix for suffix, types in _TYPES.items() if holding in (None, *types)]
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"The name {path} must end in one of: {', '.join(suffixes)}.")
    check_writable(path)


def write_picture(
    path: PathLike, pixels: Array, alpha: Array | None = None, profile: bytes | None = None
) -> None:
    """Write in the format that the suffix names, at the pixels' depth where it has that."""
    check_picture_output(path)
    suffix, pixels = Path(path).suffix.lower(), np.atleast_3d(pixels)
    if pixels.dtype.name not in _TYPES[suffix]:
        pixels = converted(pixels, _TYPES[suffix][-1])
    alpha = alpha if suffix in _WITH_ALPHA else None
    lacks_grey = suffix in (".ppm", ".webp") or (suffix == ".png" and alpha is not None)
    if pixels.shape[2] == 1 and lacks_grey:
        pixels = pixels.repeat(3, axis=2)
    if pixels.shape[2] == 3 and suffix == ".pgm":
        raise ValueError(f"{path} cannot hold colour. Use .ppm or .png.")
    if profile and not (suffix in _WITH_PROFILE and suits(profile, pixels)):
        warn(f"{path} cannot hold the picture's colour profile. To keep it, use .tif.")
        profile = None
    if alpha is not None:
        pixels = np.dstack([pixels, converted(alpha, pixels.dtype)])
    try:
        contents = encode(pixels, suffix, profile)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} cannot hold this picture: {error}. Use .tif.") from error
    with atomic_write(path) as file:
        file.write(contents)
