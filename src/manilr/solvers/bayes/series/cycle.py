"""The prior's mean in time: each column's profile over a period. Times are in steps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.ndimage import gaussian_filter1d

from manilr.solvers.bayes.series.timeline import interpolation
from manilr.support.types import Array

_FEWEST_PHASES = 16  # where rows fall between them
_FEW_CYCLES = 4
_GROUPS = 8  # of cycles, whose disagreement is a profile's noise


def _phases(steps: Array, period: float, count: int) -> Any:
    """The matrix that interpolates from that many phases to these times."""
    places = np.round(steps * (count / period), 6) % count
    return interpolation(places.astype(np.intp), places % 1, count)


@dataclass(frozen=True, eq=False)
class Cycle:
    """`profile` has a row for each of some evenly spaced phases. One row is a constant."""

    period: float
    profile: Array

    def at(self, steps: Array) -> Array:
        return _phases(steps, self.period, len(self.profile)) @ self.profile

    def lag_of(self, table: Array, steps: Array) -> float:
        """What to add to these times, for the profile to fit this table best."""
        phases, seen = _phases(steps, self.period, len(self.profile)).T, ~np.isnan(table)
        pairs = (np.where(seen, table, 0), -2 * self.profile), (seen * 1.0, self.profile**2)
        spectra = sum(
            scipy.fft.rfft(phases @ a, axis=0).conj() * scipy.fft.rfft(b, axis=0) for a, b in pairs
        )
        errors = scipy.fft.irfft(np.sum(spectra, axis=1), len(self.profile))
        return float(errors.argmin()) * self.period / len(self.profile)


class Folding:
    """Rows at these sorted times, folded by the period.

    A plain mean of each phase would turn a trend into a sawtooth, and uneven times into a jagged
    profile. So each cycle is interpolated to all its phases, and its changes are averaged.
    """

    def __init__(self, steps: Array, period: float | None) -> None:
        self._steps, self._period, self._count = steps, period or 1.0, 1
        if period is None:
            return
        whole = abs(round(period) / period - 1) < 1e-3
        self._count = count = round(period) if whole else max(round(period), _FEWEST_PHASES)
        places = np.round(steps * (count / period), 6)
        gaps, firsts = np.diff(places), np.floor(places).astype(np.intp) + 1
        lengths = np.diff(firsts) * (gaps <= count)
        rows = np.repeat(np.arange(len(gaps)), lengths)
        grid = (
            firsts[rows] + np.arange(len(rows)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        )
        points = interpolation(rows, (grid - places[rows]) / gaps[rows], len(steps))
        pairs = np.flatnonzero(np.diff(grid) == 1)
        phases, groups = grid[pairs] % count, grid[pairs] // count % _GROUPS
        self._shares = np.zeros((_GROUPS, count, 1))
        weights = 1 / np.bincount(phases)[phases]
        np.add.at(self._shares, (groups, phases, 0), weights)
        entries = weights, (groups * count + phases, np.arange(len(pairs)))
        sums = scipy.sparse.csr_array(entries, (_GROUPS * count, len(pairs)))
        self._changes = sums @ (points[pairs + 1] - points[pairs])

    def flat(self, width: int) -> Cycle:
        return Cycle(self._period, np.zeros((self._count, width)))

    def improved(self, cycle: Cycle, residuals: Array) -> Cycle:
        """With the mean cycle of the `residuals` that it leaves, which have no holes. A Wiener
        filter keeps of each harmonic what stands out from the differences between cycles."""
        if (count := self._count) == 1:
            return Cycle(cycle.period, cycle.profile + residuals.mean(axis=0))
        parts = (self._changes @ residuals).reshape(_GROUPS, count, -1)
        mean, spread = parts.sum(axis=0), 1 - np.mean(np.sum(self._shares**2, axis=0))
        scatter = np.abs(scipy.fft.rfft(parts - self._shares * mean, axis=1)[:, 1:]) ** 2
        slopes = np.exp(2j * np.pi * np.arange(1, count // 2 + 1) / count)[:, None] - 1
        harmonics = scipy.fft.rfft(cycle.profile, axis=0)
        changes = harmonics[1:] * slopes + scipy.fft.rfft(mean, axis=0)[1:]

        noise = gaussian_filter1d(scatter.sum(axis=0), 1, axis=0) / max(spread, 0.1)
        # Few cycles tell the noise only roughly, and their profile would keep much of it.
        noise *= 1 + (_FEW_CYCLES * cycle.period / np.ptp(self._steps)) ** 2
        ratios = np.abs(changes) ** 2 / (noise + 1e-30)
        ratios = (ratios + np.median(ratios, axis=1, keepdims=True)) / 2
        harmonics[1:] = changes / slopes * (1 - 1 / np.maximum(ratios, 1))
        profile = scipy.fft.irfft(harmonics, count, axis=0)
        moved = Cycle(cycle.period, profile - cycle.profile).at(self._steps)
        return Cycle(cycle.period, profile + np.mean(residuals - moved, axis=0))
