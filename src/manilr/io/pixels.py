"""A picture in memory. Pixels are height x width x channels, in RGB order and upright."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from manilr.support.types import Array


@dataclass(frozen=True)
class Picture:
    """`pixels` have one channel or three. `alpha` is 8-bit, and None if the picture is opaque."""

    pixels: Array
    alpha: Array | None = None
    exposure: float | None = None  # seconds, as if at f/1 and ISO 1 where those are recorded
    seconds: float | None = None
    profile: bytes | None = None  # the ICC profile, which says what colours the numbers stand for


def describe(pixels: Array) -> str:
    height, width, channels = pixels.shape
    depth = "float" if pixels.dtype.kind == "f" else f"{8 * pixels.itemsize}-bit"
    return f"{width} x {height}, {depth} {'grey' if channels == 1 else 'colour'}"


def exposure_of(exif: Mapping[str, Any]) -> tuple[float | None, float | None]:
    """A `Picture`'s `exposure` and `seconds`, from EXIF's tags by name."""

    def number(name: str) -> float | None:
        try:
            value = float(np.ravel(exif[name])[0])
        except (KeyError, IndexError, TypeError, ValueError, ZeroDivisionError):
            return None
        return value if 0 < value < np.inf else None

    seconds = number("ExposureTime")
    gain = (number("ISOSpeedRatings") or 1) / (number("FNumber") or 1) ** 2
    return seconds and seconds * gain, seconds


def upright(pixels: Array, orientation: int) -> Array:
    """`pixels` as they are shown, given their orientation in the code of TIFF and EXIF."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    down, across = (-1 if orientation in x else 1 for x in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return pixels[::down, ::across]


def usual_type(pixels: Array) -> Array:
    """The same numbers in 8 bits, 16 bits or float32."""
    if pixels.dtype == np.uint8:
        return pixels
    fits = pixels.dtype.kind in "iu" and pixels.min() >= 0 and int(pixels.max()) < 2**16
    return pixels.astype(np.uint16 if fits else np.float32, copy=False)


def stretched(pixels: Array, white: Any) -> Array:
    """Integers whose white is below their type's, as 4095 is in 12 bits, at the full range."""
    dtype = np.uint8 if np.max(white) < 256 else np.uint16
    if np.all(white == _white(dtype)):
        return pixels
    return converted(np.divide(pixels, white, dtype=np.float32), dtype)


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
