"""What the batch separation and the tracker both do to a frame: resize it, and fit its light."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from manilr.support.checks import check_number, is_auto
from manilr.support.types import Array
from manilr.vision import masks, warps
from manilr.vision.stack import Stack, check_most, opencv
from manilr.vision.subspace import NOISE, PRICE, misfit, robust_fit

_MOST_PIXELS = 80_000  # Larger pictures are judged at a half, a third, ... of their size.
_CLIPPED = 0.01  # the share of a frame's values that must lie at its greatest, if it saturates
DIMMEST = 0.25  # Below this share of the usual light, residuals are mostly the sensor's noise.


@dataclass(frozen=True)
class Settings:
    """The user's options, checked. `rank` is None for "auto"."""

    rank: int | None
    sensitivity: float
    stabilise: bool | str

    @classmethod
    def of(cls, rank: Any, sensitivity: Any, stabilise: Any) -> Settings:
        opencv()
        if not (is_auto(stabilise) or isinstance(stabilise, bool | np.bool_)):
            raise ValueError(f'stabilise must be "auto", True or False, not {stabilise!r}.')
        sensitivity = check_number(sensitivity, "sensitivity", positive=True)
        return cls(check_most(rank), sensitivity, stabilise)


def working_size(shape: tuple[int, ...]) -> tuple[int, int]:
    """The height and width at which pictures of this shape are judged."""
    factor = math.ceil((shape[0] * shape[1] / _MOST_PIXELS) ** 0.5)
    return max(shape[0] // factor, 1), max(shape[1] // factor, 1)


def shrunk(image: Array, size: tuple[int, ...], known: Array | None = None) -> Array:
    """`image` as float32 at that height and width: the means of its `known` values, or else 0."""
    cv2 = opencv()
    if known is not None:
        return shrunk(np.where(known, image, 0), size) / np.maximum(shrunk(known, size), 1e-6)
    if image.shape[:2] != size[:2]:
        image = image if image.dtype in (np.uint8, np.uint16) else image.astype(np.float32)
        small = cv2.resize(image, size[1::-1], interpolation=cv2.INTER_AREA)
        image = small.reshape(*size[:2], *image.shape[2:])
    return image.astype(np.float32)


def reduced(stack: Stack, k: int) -> tuple[Array, Array | None]:
    """Frame `k` at the working size, and which of its values are known."""
    size = working_size(stack.pixels.shape[1:])
    known = None if stack.known is None else stack.known[k]
    return shrunk(stack.pixels[k], size, known), None if known is None else shrunk(known, size) > 0


def on_canvas(
    image: Array, known: Array | None, transform: Array, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """A frame on a canvas whose pixels `transform` takes to its own, and what is known there."""
    image = image.astype(np.float32, copy=False)
    if known is None:
        known = np.ones(image.shape, bool)
    else:
        image, known = masks.interpolated(image, known), np.ascontiguousarray(known)
    return warps.warped(image, transform, shape), warps.warped(known, transform, shape)


def grey(image: Array, known: Array | None) -> Array:
    """The mean of the channels, with any gaps filled."""
    if known is not None:
        image = masks.interpolated(image, known)
    return (
        masks.over_channels(np.add, image) / image.shape[2] if image.shape[2] > 1 else image[..., 0]
    )


def scaling(small: tuple[int, ...], large: tuple[int, ...]) -> Array:
    """The transform from the pixels of a picture to those of a larger copy."""
    factors = np.diag([large[1] / small[1], large[0] / small[0], 1])
    return warps.shift(-0.5, -0.5) @ factors @ warps.shift(0.5, 0.5)


def in_frame(mask: Array, transform: Array | None, shape: tuple[int, ...]) -> Array:
    """A small mask of 0 and 1 as a boolean one of a frame, to whose pixels `transform` takes its
    own. Without a transform, the two cover the same view."""
    if not mask.any():
        return np.zeros(shape[:2], bool)
    mask = mask * np.uint8(255)
    if transform is None:
        return opencv().resize(mask, shape[1::-1]) > 127
    size = working_size(shape)  # Warping costs ten times what enlarging does.
    mask = warps.warped(mask, np.linalg.solve(transform, scaling(size, shape)), size)
    # Above a half, because aligning the frame has smeared its objects outwards.
    return opencv().resize(mask, shape[1::-1]) > 191


def ceilings(greatest: Array, values: Array) -> Array:
    """For frames with these greatest values, and a row of `values` from each, the value at which
    each saturates, as a column. It is infinite where no values pile up."""
    piled = np.mean(values >= greatest[:, None] - NOISE, axis=1) >= _CLIPPED
    return np.where(piled, greatest, np.inf).astype(np.float32)[:, None]


def fitted_mixes(basis: Array, values: Array, known: Array, ceiling: Array, usual: Array) -> Array:
    """The mix of the rows of `basis` in each row of `values`, despite objects and saturation.

    A large, plain object could pass for the scene in another light. So the fit nearest to the
    `usual` mix stands, unless a free one is clearly better.
    """
    fit = partial(robust_fit, basis.T, values.T, known.T, ceilings=ceiling.T)
    mixes = np.array([fit(start=usual).T, fit().T])
    near, free = misfit(values - np.minimum(mixes @ basis, ceiling), known, axis=-1)
    return np.where((free * PRICE < near)[:, None], mixes[1], mixes[0])


def light(background: Array, usual: Array) -> Any:
    """The brightness of each row of `background`, over that of the `usual` one."""
    ratios = np.abs(background).mean(axis=-1) / (np.abs(usual).mean() + 1e-6)
    return np.clip(ratios, DIMMEST, 1 / DIMMEST)
