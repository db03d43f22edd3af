"""Users' pictures, checked once and held in one layout: images x height x width x channels."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from manilr.support.checks import check_count, check_memory, is_auto
from manilr.support.extras import require
from manilr.support.types import Array

MOST_CHANNELS = 4
_LARGEST = 1e30


def opencv() -> Any:
    return sys.modules.get("cv2") or require("cv2", "vision")  # it is called for every frame


def check_most(rank: Any) -> int | None:
    """The bound that `rank` sets on the number of basis images, or None for "auto"."""
    return None if is_auto(rank) else check_count(rank, "rank")


def spread(size: int, count: int) -> Array:
    """At most `count` indices below `size`, in order: one from each of equal runs.

    The place within a run is random, so that the sample cannot fall in step with a pattern.
    """
    if size <= count:
        return np.arange(size)
    edges = np.arange(count + 1) * size // count
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def as_type(values: Array, dtype: Any) -> Array:
    """`values` in `dtype`. Integers are rounded and clipped, so nothing wraps around."""
    if np.dtype(dtype).kind == "f":
        return values.astype(dtype, copy=False)
    low, high = (
        (0, 1) if np.dtype(dtype).kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return np.clip(np.rint(values), low, high).astype(dtype)


@dataclass(frozen=True)
class Stack:
    """`pixels` keep the user's type. `known` has their shape, or is None if nothing is missing."""

    pixels: Array
    known: Array | None
    shape: tuple[int, ...]  # as the user gave it

    def __len__(self) -> int:
        return len(self.pixels)

    def __getitem__(self, images: slice | Array) -> Stack:
        pixels = self.pixels[images]
        return Stack(pixels, None if self.known is None else self.known[images], pixels.shape)

    @property
    def float_type(self) -> Any:
        return np.float64 if self.pixels.dtype == np.float64 else np.float32

    @cached_property
    def peak(self) -> float:
        """A bright value, which a few wild pixels do not move. It is positive."""
        at = np.unravel_index(spread(self.pixels.size, 50_000), self.pixels.shape)
        sample = np.abs(self.pixels[at].astype(np.float64))
        if self.known is not None:
            sample = sample[self.known[at]]
        return float(np.quantile(sample, 0.99) or sample.max() or 1) if sample.size else 1.0

    def scaled(self, peak: float, dtype: Any = np.float32) -> Array:
        """A new array of the pixels over `peak`, with 0 where they are missing."""
        pixels = self.pixels if self.known is None else np.where(self.known, self.pixels, 0)
        return np.multiply(pixels, 1 / peak, dtype=dtype)


def _as_array(image: Any) -> Array:
    palette = hasattr(image, "getpalette") and image.mode == "P"  # Pillow would give the indices
    return np.asanyarray(image.convert() if palette else image)


def _stacked(images: Any, name: str) -> Any:
    if hasattr(images, "__array__") or hasattr(images, "__array_interface__"):
        return _as_array(images)
    if isinstance(images, str | bytes) or not np.iterable(images):
        raise TypeError(f"{name} must be an array or a list of arrays, not {images!r}.")
    arrays = [_as_array(image) for image in images]
    if not arrays:
        raise ValueError(f"{name} is empty.")
    for k, array in enumerate(arrays):
        if array.shape != arrays[0].shape:
            raise ValueError(
                f"{name}[{k}] has shape {array.shape}, but {name}[0] has {arrays[0].shape}."
            )
        if array.ndim > 1 and array.dtype != arrays[0].dtype:  # their whites would differ
            raise ValueError(f"{name}[{k}] is {array.dtype}, but {name}[0] is {arrays[0].dtype}.")
    return np.ma.stack(arrays) if any(map(np.ma.isMaskedArray, arrays)) else np.stack(arrays)


def padded(images: Any) -> tuple[Any, list[tuple[int, ...]] | None]:
    """Pictures of several sizes, each repeated to fill the largest, and their heights and widths.

    Anything else comes back with None, for `check_stack` to judge.
    """
    if isinstance(images, str | bytes) or not np.iterable(images):
        return images, None
    if hasattr(images, "__array__") and getattr(images, "dtype", None) != np.dtype(object):
        return images, None
    arrays = [_as_array(image) for image in images]
    sizes = [array.shape[:2] for array in arrays]
    if len(set(sizes)) < 2 or not all(x.size and x.ndim in (2, 3) for x in arrays):
        return arrays, None
    for k, array in enumerate(arrays):
        if array.shape[2:] != arrays[0].shape[2:]:
            raise ValueError(
                f"Pictures may differ in size but not in channels, as {array.shape} at index {k} "
                f"does from {arrays[0].shape}."
            )
    height, width = np.max(sizes, axis=0).tolist()
    check_memory(
        4 * len(arrays) * height * width * arrays[0][:1, :1].nbytes,
        f"Holding {len(arrays)} pictures of up to {width} x {height}",
        "Use fewer or smaller.",
    )
    rows, columns = np.arange(height), np.arange(width)
    return [x.take(rows, 0, mode="wrap").take(columns, 1, mode="wrap") for x in arrays], sizes


def _mask(mask: Any, given: tuple[int, ...], layout: tuple[int, ...]) -> Array:
    """`mask` in the stack's layout. It may leave out the axis of images or of channels."""
    mask, (n, h, w, c) = np.asarray(mask), layout
    meanings: dict[Any, Any] = {
        (h, w, c): (1, h, w, c),
        (h, w): (1, h, w, 1),
        (n, h, w): (n, h, w, 1),
    }
    meanings |= {(n, h, w, 1): (n, h, w, 1), (h, w, 1): (1, h, w, 1), given: layout}
    if mask.shape not in meanings:
        raise ValueError(f"mask has shape {mask.shape}, which does not fit pictures of {given}.")
    if mask.dtype != bool and not np.all((mask == 0) | (mask == mask.max())):
        raise ValueError("mask must be True where a pixel is known and False where it is missing.")
    return np.broadcast_to(mask.astype(bool).reshape(meanings[mask.shape]), layout)


def check_stack(
    images: Any, name: str, *, mask: Any = None, least: int = 2, blank: bool = False
) -> Stack:
    """`images` as a `Stack` of at least `least` images. If that is 1, a lone image will do.

    With `blank`, every pixel may be missing.
    """
    given = _stacked(images, name)
    array = np.asarray(given)
    if array.dtype.kind not in "buif":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    lone = array.ndim == 2 or (array.ndim == 3 and array.shape[2] <= MOST_CHANNELS)
    pixels = array[None] if lone else array
    pixels = pixels[..., None] if pixels.ndim == 3 else pixels
    if pixels.ndim != 4 or pixels.shape[3] > MOST_CHANNELS or not pixels.size:
        raise ValueError(
            f"{name} has shape {array.shape}. A picture is height x width, with an optional last "
            f"axis of up to {MOST_CHANNELS} channels, and a stack adds a first axis."
        )
    if len(pixels) < least:
        raise ValueError(
            f"{name} must hold at least {least} pictures, but shape {array.shape} is {len(pixels)}."
        )
    known = None if mask is None else _mask(mask, array.shape, pixels.shape)
    if np.ma.is_masked(given):
        known = ~given.mask.reshape(pixels.shape) & (True if known is None else known)
    if array.dtype.kind == "f" and not np.isfinite(pixels).all():
        known = ~np.isnan(pixels) & (True if known is None else known)
        if (infinite := np.isinf(pixels) & known).any():
            at = ", ".join(map(str, np.unravel_index(infinite.argmax(), array.shape)))
            raise ValueError(f"{name}[{at}] is infinite. Use NaN for a missing pixel.")
    if known is not None and not (blank or known.any()):
        raise ValueError(f"No pixel of {name} is known. In a mask, True means known.")
    stack = Stack(pixels, None if known is None or known.all() else known, array.shape)
    if array.dtype.kind == "f" and not 1 / _LARGEST < stack.peak < _LARGEST:
        raise ValueError(
            f"The values of {name} are near {stack.peak:.0e}, and pictures are worked on in "
            f"float32. Rescale them to between {1 / _LARGEST:.0e} and {_LARGEST:.0e}."
        )
    return stack
