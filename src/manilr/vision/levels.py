"""A camera's black and white levels: the two at which more light changes nothing.

Plotted against a longer exposure's, a shorter exposure's levels lie on one curve, Mann's
comparametric function. It meets the diagonal at the black level, and rises upright at the white.
"""

import numpy as np

from manilr.support.types import Array

_BINS = 64
_FEWEST = 5  # values in a bin
_FLAT = 0.01  # levels this close, as a share of the brighter, are taken for one
_FAINTEST = 0.002  # a lower black level, as a share of white, changes nothing that is measured


def _curves(sample: Array) -> tuple[Array, Array]:
    """Exposures x bins, both from dark to bright: the median levels, and the size of each bin."""
    # Dead pixels, borders and captions are the same in every exposure, and are not the scene.
    sample = sample[:, np.ptp(sample, axis=0) > 0]
    sample = sample[np.argsort(sample.sum(axis=1))][:, np.argsort(sample.sum(axis=0))]
    # The bins are narrowest at the two ends, where the evidence is.
    edges = sample.shape[1] * np.sin(np.linspace(0, np.pi / 2, _BINS + 1)[1:-1]) ** 2
    bins = [part for part in np.split(sample, edges.astype(int), 1) if part.shape[1] >= _FEWEST]
    medians = np.reshape([np.median(part, axis=1) for part in bins], (-1, len(sample)))
    return medians.T, np.array([part.shape[1] for part in bins])


def _white(curves: Array, greatest: float) -> float:
    """The level at which the longest exposure stops rising while shorter ones still do."""
    top = np.median(curves[-1, -3:])
    plateau = curves[:, np.abs(curves[-1] - top) <= _FLAT * top]
    rises = np.ptp(plateau, axis=1).max() > 5 * _FLAT * top
    highest = curves.max() <= (1 + 3 * _FLAT) * top
    return float(top) if rises and highest and top < (1 - _FLAT) * greatest else greatest


def _crossing(short: Array, long: Array, weights: Array) -> float:
    """Where the straight line through the points meets the diagonal."""
    slope, intercept = np.polyfit(long, short, 1, w=weights)
    return float(intercept / (1 - slope)) if slope < 0.95 else 0.0


def _black(curves: Array, counts: Array, white: float) -> float:
    """The level towards which the darkest exposures converge."""
    short = curves[0]
    # Exposures of nearly one length lie along the diagonal, and cross it anywhere.
    spans = np.ptp(curves, axis=1)
    apart = np.median(curves - short, axis=1) > 0.2 * np.median(short - short.min()) + _FLAT * white
    long = curves[np.argmax(apart) if apart.any() else -1]
    kept = (long < 0.9 * white) & (long >= short - _FLAT * white)
    if kept.sum() < _FEWEST or np.ptp(long[kept]) < _FLAT * spans.max() or not spans.any():
        return 0.0
    short, long, weights = short[kept], long[kept], np.sqrt(counts[kept])
    darkest = float(np.median(short[:3]))
    black = _crossing(short, long, weights / (long - long.min() + 2 * _FLAT * white) ** 2)
    # A response with a toe bends the curve, and its tangent then crosses the diagonal too. So
    # the curve must be seen close to the crossing, or else be straight all along.
    close, straight = black > darkest / 2, abs(_crossing(short, long, weights) - black) < black / 10
    return min(black, darkest) if close or straight else 0.0


def find_levels(sample: Array, greatest: int) -> tuple[float, float]:
    """Black and white for exposures x values `sample`, in whole numbers up to `greatest`.

    They are 0 and `greatest` unless the pictures show otherwise.
    """
    curves, counts = _curves(sample.astype(float))
    if len(counts) < _FEWEST:
        return 0.0, greatest
    white = _white(curves, greatest)
    black = _black(curves, counts, white)
    return black if black > max(_FAINTEST * white, 3) else 0.0, white  # rounding alone gives 1 or 2
