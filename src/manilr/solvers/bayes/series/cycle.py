"""The prior's mean in time: each column's profile over a period, and how that period is found.

Times and periods are in steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.ndimage import gaussian_filter1d, median_filter

from manilr.support.types import Array

_MOST_PHASES = 2048
_GROUPS = 8  # of cycles, whose disagreement is a profile's noise
_FEWEST_CYCLES = 2.5
_LONGEST_SEARCH, _MOST_COLUMNS = 2**16, 64
_PADDING = 8  # frequencies of the periodogram for each independent one
_BACKGROUND = 31  # neighbouring frequencies, whose median is the background
_MOST_HARMONIC = 31  # that the strongest line may be, as the day is of the month
_CLEAR = 4.0  # times what chance gives the strongest line, if the background is known exactly
_PRICE = 0.25  # of each harmonic up to the last that is used, in the logarithm of a line's height
_NEARLY_BEST = 0.8  # of the best period's evidence, for which a simpler one is preferred


@dataclass(frozen=True, eq=False)
class Cycle:
    """`profile` has a row for each of some evenly spaced phases. One row is a constant."""

    period: float
    profile: Array

    @staticmethod
    def _phases(steps: Array, period: float, count: int) -> Any:
        """The matrix that interpolates from that many phases to these times."""
        places = np.round(steps * (count / period), 6) % count
        shares = np.column_stack([1 - places % 1, places % 1]).ravel()
        phases = (places.astype(np.intp)[:, None] + [0, 1]).ravel() % count
        entries = shares, phases, np.arange(0, shares.size + 1, 2)
        return scipy.sparse.csr_array(entries, (len(steps), count))

    def at(self, steps: Array) -> Array:
        return self._phases(steps, self.period, len(self.profile)) @ self.profile

    @classmethod
    def through(cls, table: Array, steps: Array, period: float | None) -> Cycle:
        """The mean cycle of a table without holes. A Wiener filter keeps of each harmonic what
        stands out from the differences between cycles."""
        if period is None:
            return cls(1.0, table.mean(axis=0, keepdims=True))
        # Between the phases of a whole period no row falls. Otherwise they lie closer together.
        count = min(round(period) if period % 1 == 0 else 4 * round(period), _MOST_PHASES)
        phases, groups = cls._phases(steps, period, count), steps // period % _GROUPS
        totals = phases.sum(axis=0)
        seen, weights = np.flatnonzero(totals), 1 / np.maximum(totals, 1e-9)[:, None]
        means = phases.T @ table * weights
        if len(seen) < count:
            lines = (np.interp(range(count), seen, x, period=count) for x in means[seen].T)
            means = np.column_stack(list(lines))
        rest, present = table - phases @ means, np.unique(groups)
        noise = sum(
            np.abs(scipy.fft.rfft(phases[rows].T @ rest[rows] * weights, axis=0)) ** 2
            for rows in (np.flatnonzero(groups == group) for group in present)
        ) * (len(present) / max(len(present) - 1, 1))
        harmonics = scipy.fft.rfft(means, axis=0)
        ratios = np.abs(harmonics) ** 2 / (gaussian_filter1d(noise, 1, axis=0) + 1e-30)
        ratios = (ratios + np.median(ratios, axis=1, keepdims=True)) / 2
        harmonics[1:] *= 1 - 1 / np.maximum(ratios[1:], 1)
        return cls(period, scipy.fft.irfft(harmonics, count, axis=0))

    def lag_of(self, table: Array, steps: Array) -> float:
        """What to add to these times, for the profile to fit this table best."""
        phases, seen = self._phases(steps, self.period, len(self.profile)).T, ~np.isnan(table)
        pairs = (np.where(seen, table, 0), -2 * self.profile), (seen * 1.0, self.profile**2)
        spectra = sum(
            scipy.fft.rfft(phases @ a, axis=0).conj() * scipy.fft.rfft(b, axis=0) for a, b in pairs
        )
        errors = scipy.fft.irfft(np.sum(spectra, axis=1), len(self.profile))
        return float(errors.argmin()) * self.period / len(self.profile)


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


def find_period(table: Array, steps: Array) -> float | None:
    """The period whose harmonics hold the spectrum's lines, if it has any."""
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

    def evidence(period: float) -> float:
        harmonics = np.arange(1, min(period, _MOST_PHASES) // 2 + 1) * size * _PADDING / period
        return float(np.cumsum(np.interp(harmonics, frequencies, gains) - _PRICE).max())

    found = []
    for harmonic in range(1, min(_MOST_HARMONIC, strongest // slowest) + 1):
        near = harmonic * size * _PADDING / (strongest + np.linspace(-1.5, 1.5, 31))
        best: float = max(np.maximum(near, 2.0).tolist(), key=evidence)
        # A whole number of steps is the likelier, if in the end it is hardly out of phase.
        whole = abs(round(best) - best) * strongest / _PADDING / best < 0.15
        found.append(float(round(best) if whole else best))
    scores = np.array([evidence(period) for period in found])
    return found[np.argmax(scores >= _NEARLY_BEST * scores.max())]
