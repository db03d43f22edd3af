"""Batch alignment: pictures of one thing have low rank once each is warped the right way."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from manilr.kernels.threads import using_threads
from manilr.support.checks import check_memory
from manilr.support.types import Array
from manilr.vision import masks, warps
from manilr.vision.registration import register
from manilr.vision.stack import check_most, check_stack, opencv, spread
from manilr.vision.subspace import PROBES, best_mixes, robust_fit

_SIDES = range(8, 32767)  # OpenCV addresses a warp's source with 16 bits


@dataclass(frozen=True, eq=False)
class Alignment:
    """What `align` returns. Pictures are floats in the images' units, and have their shape.

    Attributes
    ----------
    aligned : array
        The images in the common frame. Where one does not reach, `low_rank` fills in.
    low_rank : array
        What the aligned images have in common, each in its own light.
    outliers : array
        ``aligned - low_rank``: occlusions, and whatever else is an image's own.
    transforms : array of shape (n, 3, 3)
        Each takes the common frame's ``(x, y, 1)`` to its image's, in pixels.
    """

    aligned: Array
    low_rank: Array
    outliers: Array
    transforms: Array


def _warped(image: Array, transform: Array, interpolation: int) -> Array:
    cv2 = opencv()
    flags, size = interpolation | cv2.WARP_INVERSE_MAP, image.shape[1::-1]
    border = cv2.BORDER_CONSTANT if interpolation == cv2.INTER_NEAREST else cv2.BORDER_REPLICATE
    warped = cv2.warpPerspective(image, transform, size, flags=flags, borderMode=border)
    return warped.reshape(image.shape)


def align(images: Any, transform: str = "affine", *, rank: int | str = "auto") -> Alignment:
    """Warp pictures of one thing into a common frame, despite occlusions and changes of light.

    Parameters
    ----------
    images : array of images x height x width, with optional channels, or a list of images
        They should start within about a tenth of their size of each other. NaN is a missing pixel.
    transform : {"translation", "similarity", "affine", "homography"}, default "affine"
    rank : int or "auto"
        The most basis images in `low_rank`.

    Examples
    --------
    >>> y, x = np.mgrid[:48, :48]
    >>> images = [np.exp(-((x - 24 - shift) ** 2 + (y - 24) ** 2) / 50) for shift in (-3, 0, 3)]
    >>> np.rint(align(images, "translation").transforms[:, 0, 2]).astype(int)
    array([-3,  0,  3])
    """
    if not isinstance(transform, str) or transform not in warps.FAMILIES:
        raise ValueError(f"transform must be one of {tuple(warps.FAMILIES)}, not {transform!r}.")
    most = check_most(rank)
    cv2, stack = opencv(), check_stack(images, "images")
    count, height, width, _ = stack.pixels.shape
    if height not in _SIDES or width not in _SIDES:
        raise ValueError(
            f"Pictures of {width} x {height} pixels cannot be aligned: each side must be "
            f"from {_SIDES[0]} to {_SIDES[-1]}."
        )
    check_memory(20 * stack.pixels.size, f"Aligning {count} such pictures", "Use fewer or smaller.")
    pixels = np.ascontiguousarray(stack.scaled(stack.peak))
    known = np.ones(pixels.shape, np.uint8)
    if stack.known is not None:
        known[:] = stack.known
        pixels[:] = [masks.interpolated(*pair) for pair in zip(pixels, stack.known, strict=True)]
    with using_threads():
        greys = [masks.over_channels(np.add, image) / image.shape[2] for image in pixels]
        transforms = register(greys, transform, most or min(count // 5, 4))
        del greys
        for k, matrix in enumerate(transforms):
            pixels[k] = _warped(pixels[k], matrix, cv2.INTER_LINEAR)
            known[k] = _warped(known[k], matrix, cv2.INTER_NEAREST)
        values, seen = pixels.reshape(count, -1), known.view(bool).reshape(count, -1)
        probes = spread(values.shape[1], PROBES)
        mixes = best_mixes(values[:, probes], seen[:, probes], most)
        low_rank = np.dot(mixes, robust_fit(mixes, values, seen))
    np.copyto(values, low_rank, where=~seen)
    aligned, low_rank = (
        np.multiply(part, stack.peak, dtype=stack.float_type).reshape(stack.shape)
        for part in (values, low_rank)
    )
    return Alignment(aligned, low_rank, aligned - low_rank, transforms)
