"""Which pixels show objects: inliers and outliers, under a prior that joins them in space and time.

A background pixel's residual has a Student t distribution. Its variance is a level for the pixel
times a level for the frame, so leaves and water are as noisy as they need to be. An object's
residual is uniform. The labels form a Markov random field, which prefers a pixel to agree with its
neighbours and with the frame before, and whose posterior is found by mean-field iteration.

Residuals are shares of the scene's bright values, and distances are in units of `masks.grain`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from manilr.support.summary import robust_scale
from manilr.support.types import Array
from manilr.vision import masks
from manilr.vision.frames import shrunk
from manilr.vision.stack import opencv

# Compression, reflections and soft shadows add this much noise, however steady a pixel has been.
FLOOR = 0.022
_DEGREES = 6  # of freedom
_LOG_ODDS = -2.0, 4.0  # Part of an object may match the background, and a lone pixel may be wild.
_IN_SPACE, _IN_TIME = 3.0, 0.5  # the log-odds that unanimous neighbours add
_TURNS, _SURE = 2, 2.5
# The log-odds that an object must gather for each pixel, and for the root of its area: its outline.
_PER_PIXEL, _PER_OUTLINE = 1.0, 4.0
_BRIDGES = 90  # The radius of a gap in an object is at most the picture's size over this.
_GUARD = 2  # the radius over which an object's edge is blurred
_MOST_FRAME_LEVEL = 9  # or an object that fills the view would pass for noise
_TERCILE = 0.185  # of the square of a standard normal


class Verdict(NamedTuple):
    """One frame's `mask`, of 0 and 1. `variances` are those that it was judged by, which include
    the frame's `level`."""

    mask: Array
    variances: Array
    level: float

    def surroundings(self) -> Array:
        """The objects and their edges, from which no background should be learned."""
        return masks.grown(self.mask, _GUARD * masks.grain(self.mask.shape))


def judge(
    sizes: Array,
    variances: Array,
    known: Array | None,
    before: Array | None = None,
    sensitivity: float = 1.0,
) -> Verdict:
    """The objects in a frame whose residuals have these sizes. `before` is the last mask."""
    cv2, ratios = opencv(), np.square(sizes, dtype=np.float32) / variances
    some = ratios[::3, ::3].ravel() if known is None else ratios[::3, ::3][known[::3, ::3]]
    level = np.partition(some, len(some) // 3)[len(some) // 3] / _TERCILE if len(some) else 1
    level = min(max(float(level), 1), _MOST_FRAME_LEVEL)
    variances = variances * level if level > 1 else variances
    # The two densities' log-odds. OpenCV's logarithm is four times as fast as NumPy's.
    odds = cv2.log(ratios * np.float32(sensitivity**2 / level / _DEGREES) + 1)
    odds = cv2.addWeighted(odds, (_DEGREES + 1) / 2, cv2.log(variances), 1 / 2, 0)
    np.clip(odds, *_LOG_ODDS, out=odds)
    if known is not None:  # a gap takes after what is known around it
        radius, seen = masks.grain(odds.shape), known.astype(np.float32)
        around = (masks.local_mean(odds * seen, radius) - 0.01) / (
            masks.local_mean(seen, radius) + 0.01
        )
        odds = np.where(known, odds, around)
    if before is not None:
        odds += np.float32(_IN_TIME) * before
    mask = _labels(odds)
    if mask.any():
        size = mask.shape
        part = masks.around(mask, 2 * masks.grain(size, _BRIDGES) + masks.grain(size))
        mask[part] = tidied(_convincing(closed(mask[part], size), odds[part], size), size)
    return Verdict(mask, variances, level)


def closed(mask: Array, size: tuple[int, ...]) -> Array:
    """Part of a mask of that `size`, with its narrow gaps bridged."""
    disc = masks.disc(masks.grain(size, _BRIDGES))
    return opencv().morphologyEx(mask, opencv().MORPH_CLOSE, disc)


def tidied(mask: Array, size: tuple[int, ...]) -> Array:
    """Part of a mask of that `size`, without holes and specks."""
    return opencv().medianBlur(masks.filled(mask), 2 * masks.grain(size) + 1)


def _labels(odds: Array) -> Array:
    radius = masks.grain(odds.shape)
    field = masks.local_mean(odds, radius)
    for _ in range(_TURNS):
        spins = np.clip(field, -_SURE, _SURE, out=field)  # over _SURE, close to tanh(field / 2)
        field = opencv().scaleAdd(masks.local_mean(spins, 2 * radius), _IN_SPACE / _SURE, odds)
    return (field > 0).view(np.uint8)


def _convincing(mask: Array, odds: Array, size: tuple[int, ...]) -> Array:
    """The connected parts of `mask` with enough evidence as wholes. Neighbouring residuals are not
    independent, so a gust in a tree gathers a little at each of many pixels."""
    labels, (totals, areas) = masks.sums(mask, odds, mask)
    prices = _PER_PIXEL * areas + _PER_OUTLINE * masks.grain(size) * np.sqrt(areas)
    return (totals > prices).view(np.uint8).take(labels)


def is_unexplained(frame: Array, background: Array, known: Array | None, peak: float) -> bool:
    """Whether the background misses most of a frame. Coarse copies are compared, which have
    neither noise nor swaying leaves."""
    size = max(min(frame.shape[0] // 6, 20), 1), max(min(frame.shape[1] // 6, 20), 1)
    values, model = (shrunk(x, size, known) / peak for x in (frame, background))
    misfit = robust_scale(values - model)
    return misfit > max(1.5 * FLOOR, robust_scale(values - np.median(values)) / 4)


def boxes(mask: Array) -> list[list[int]]:
    """The x, y, width and height of each object in a boolean mask, from the largest down."""
    stats = opencv().connectedComponentsWithStats(mask.view(np.uint8))[2][1:]
    return stats[np.argsort(-stats[:, 4], kind="stable"), :4].tolist()
