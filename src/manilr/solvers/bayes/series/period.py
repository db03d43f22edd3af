"""Finding a table's period, in steps, from the lines in its spectrum."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy.ndimage import median_filter

from manilr.solvers.bayes.series.timeline import JITTER
from manilr.support.types import Array

_MOST_HARMONICS = 1024
_FEWEST_CYCLES = 2.5
_LONGEST_SEARCH, _MOST_COLUMNS = 2**16, 64
_PADDING = 8  # frequencies of the periodogram for each independent one
_BACKGROUND = 31  # neighbouring frequencies, whose median is the background
_MOST_MULTIPLE = 31  # that the strongest line may be, as the day is of the month
_CLEAR = 4.0  # times what chance gives the strongest line, if the background is known exactly
_PRICE = 0.25  # of each harmonic up to the last that is used, in the logarithm of a line's height
_OUT_OF_PHASE = 0.15  # of a cycle of the strongest line
_NEARLY_BEST = 0.8  # of the best period's evidence, for which a simpler one is preferred


def _regular(table: Array, steps: Array) -> Array:
    """The stretch with the most rows, on a grid and with its holes bridged by lines."""
    first = np.argmax(np.searchsorted(steps, steps + _LONGEST_SEARCH) - np.arange(len(steps)))
    rows = slice(first, np.searchsorted(steps, steps[first] + _LONGEST_SEARCH))
    table, steps = table[rows], steps[rows] - steps[first]
    seen, grid = ~np.isnan(table), np.arange(max(round(steps[-1]), 1) + 1)
    counts = seen.sum(axis=0)
    fullest = [at for at in np.argsort(-counts)[:_MOST_COLUMNS] if 2 * counts[at] >= counts.max()]
    lines = [np.interp(grid, steps[seen[:, j]], table[seen[:, j], j]) for j in fullest if counts[j]]
    return np.array([line for line in lines if np.ptp(np.diff(line)) > 1e-9]).reshape(-1, len(grid))


def _lines(series: Array) -> Array:
    """The periodogram over its own smooth background, on average over the series. Without a period
    it is about 1, and at worst as scattered as an exponential variable."""
    changes, size = np.diff(series), series.shape[1]
    changes -= changes.mean(axis=1, keepdims=True)
    memories = np.sum(changes[:, 1:] * changes[:, :-1], axis=1) / np.sum(changes**2, axis=1)
    changes = (changes[:, 1:] - memories[:, None] * changes[:, :-1]) * np.kaiser(size - 2, 3)
    total = np.zeros(size * _PADDING // 2 + 1)
    for line in changes:
        power = np.abs(scipy.fft.rfft(line, size * _PADDING)) ** 2
        rough = median_filter(power[::_PADDING], _BACKGROUND, mode="mirror") / np.log(2)
        smooth = np.interp(np.arange(len(power)) / _PADDING, np.arange(len(rough)), rough)
        total += power / (smooth + 1e-12 * power.max() + 1e-300)
    return total / len(series)


def find_period(table: Array, steps: Array, usual: Sequence[float] = ()) -> float | None:
    """The period whose harmonics hold the spectrum's lines, if it has any. It is one of the `usual`
    ones, or a whole number of regular steps, if that is hardly out of phase in the end."""
    series = _regular(table, steps)
    if not series.size or (size := series.shape[1]) < 16:
        return None
    lines, slowest = _lines(series), int(_FEWEST_CYCLES * _PADDING)
    strongest = slowest + int(lines[slowest:].argmax())
    # The background of a short series is rough, and an average over independent ones is smooth.
    chance = _CLEAR * np.log(size) * (1 + _BACKGROUND / size)
    independent = len(series) ** 2 / np.sum(np.corrcoef(np.diff(series)) ** 2)
    if not lines[strongest] > 1 + chance / np.sqrt(independent):
        return None
    gains, frequencies = np.log(np.maximum(lines / 3, 1)), np.arange(float(len(lines)))

    def at_harmonics(heights: Array, period: float) -> Array:
        harmonics = np.arange(1, min(period // 2, _MOST_HARMONICS) + 1) * size * _PADDING / period
        return np.interp(harmonics, frequencies, heights)

    found, gaps = [], np.diff(steps)
    regular = np.mean(np.abs(gaps - np.round(gaps)) < JITTER) > 0.8
    for harmonic in range(1, min(_MOST_MULTIPLE, strongest // slowest) + 1):
        near = harmonic * size * _PADDING / (strongest + np.linspace(-1.5, 1.5, 31))
        near = np.maximum(near, 2.0)
        best = float(near[np.argmax([np.sum(at_harmonics(lines, x) - 1) for x in near])])
        reach = _OUT_OF_PHASE * best * _PADDING / strongest
        simpler = [x for x in (*usual, *[round(best)] * int(regular)) if abs(x - best) < reach]
        found.append(float(simpler[0] if simpler else best))
    scores = np.array([np.cumsum(at_harmonics(gains, x) - _PRICE).max() for x in found])
    return found[np.argmax(scores >= _NEARLY_BEST * scores.max())]
