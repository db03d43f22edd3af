"""How noisy each pixel is, from the sizes of its residuals.

A busy pixel shows the background less than half the time, so the first estimate comes from its
lowest quartile. That is too small for leaves, which move in gusts. The level is then the mean
square of whatever `objects` calls background, however large those residuals are.
"""

from __future__ import annotations

import numpy as np

from manilr.support.types import Array
from manilr.vision import masks
from manilr.vision.objects import FLOOR, Verdict, judge

_PER_QUARTILE = 9.85  # a Gaussian's variance over the square of the lowest quartile of its sizes
_POOL = 4  # the radius over which levels are shared
_MOST_SQUARE = 16  # variances, which is all that one residual can add to a level
_TURNS = 2
# For a stream: the frames that a level remembers, and the least step of a quartile's logarithm.
_MEMORY, _SLOWEST = 200, 0.05
# The weight of an object in the quartiles and in the levels. Were it 0, a tree that begins to sway
# would be an object for ever.
_DOUBTED, _LEAK = 0.25, 0.02


def _variances(levels: Array) -> Array:
    """Each pixel is at least as noisy as its neighbourhood, since what sways there may come."""
    around = masks.local_mean(levels, _POOL * masks.grain(levels.shape))
    return np.maximum(levels, around) + np.float32(FLOOR**2)


def _squares(sizes: Array, verdict: Verdict) -> Array:
    return np.minimum(np.square(sizes), _MOST_SQUARE * verdict.variances) / verdict.level


def learned_variances(sizes: Array, known: Array) -> Array:
    """From a sample of frames, by EM. Each turn takes its own share of them."""
    ordered = np.sort(np.where(known, sizes, np.inf).T)
    quartiles = np.take_along_axis(ordered, known.sum(axis=0).T[..., None] // 4, axis=-1)[..., 0].T
    levels = np.where(known.any(axis=0), np.square(quartiles) * _PER_QUARTILE, 0)
    levels = np.ascontiguousarray(levels)
    for turn in range(_TURNS):
        variances, sums, counts = _variances(levels), levels.copy(), np.ones_like(levels)
        for frame, seen in zip(sizes[turn::_TURNS], known[turn::_TURNS], strict=True):
            verdict = judge(frame, variances, None if seen.all() else seen)
            weights = seen & ~verdict.surroundings()
            sums += weights * _squares(frame, verdict)
            counts += weights
        levels = sums / counts
    return _variances(levels)


class RunningLevels:
    """The same for a stream. What teaches the levels is judged by the quartiles, and not by the
    levels. Otherwise an object that was missed once would raise them, and be missed again."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        starts = np.array([FLOOR / 4, FLOOR**2, 1, 2 * FLOOR**2], np.float32)
        self.layers = starts[:, None, None] * np.ones(shape[:2], np.float32)
        self._quartiles, self._levels, self._weights, self.variances = self.layers
        self._seen = 0

    def learn(self, sizes: Array, known: Array | None, found: Verdict, frames: int) -> Verdict:
        """Learn from a frame that stands for so many, in which the `variances` `found` objects.
        Returns the stricter verdict of the quartiles."""
        strict = judge(sizes, _variances(np.square(self._quartiles) * _PER_QUARTILE), known)
        doubted, self._seen = strict.surroundings(), self._seen + frames
        weights = frames * (1 - np.float32(1 - _DOUBTED) * doubted)
        weights *= True if known is None else known
        # Robbins and Monro's steps, which come to rest where a quarter of the sizes lie below.
        pulls = np.float32(0.25) - (sizes < self._quartiles * strict.level**0.5)
        self._quartiles *= np.exp(max(self._seen**-0.5, _SLOWEST) * weights * pulls)
        np.maximum(self._quartiles, FLOOR / 10, out=self._quartiles)
        weights *= 1 - np.float32(1 - _LEAK / _DOUBTED) * (doubted & found.surroundings())
        self._weights *= (1 - 1 / _MEMORY) ** frames
        self._weights += weights
        self._levels += (_squares(sizes, strict) - self._levels) * weights / (self._weights + 1e-6)
        self.variances[:] = _variances(self._levels)
        return strict
