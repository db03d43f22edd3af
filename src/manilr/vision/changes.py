"""Lasting changes in a stream: patches that a background should adopt.

An outlier teaches nothing, so a parked car would be marked for ever. So would a ghost, which is the
place of an object that was taken for background and has left. Both stay put, but a ghost's outline
is in the background and not in the frame, so it can be told at once.
"""

from __future__ import annotations

import numpy as np

from manilr.support.types import Array
from manilr.vision import masks
from manilr.vision.objects import Verdict
from manilr.vision.stack import opencv

_GHOST, _PATIENCE, _AT_MOST = 5, 32, 120  # frames for a ghost, a still object, and any part of one
_SETTLED = 0.5  # the share of an object that must have stayed put. A slow one is mostly new.
_CLEARLY = 2  # how much stronger than the frame's a ghost's outline must be in the background
_STEADY = 2  # variances, by which two residuals may differ and be the same


def _steepness(image: Array, radius: int) -> Array:
    spans = opencv().morphologyEx(image, opencv().MORPH_GRADIENT, masks.disc(radius))
    return np.square(masks.over_channels(np.maximum, spans.reshape(image.shape)))


def _ghosts(image: Array, background: Array, covered: Array, radius: int) -> Array:
    """The `covered` patches whose outline is clearly stronger in the background."""
    near, ghosts = masks.grown(~covered, 2 * radius), np.zeros(covered.shape, bool)
    edges = [_steepness(x, radius) * near for x in (image, background)]
    brighter = masks.over_channels(np.add, image - background) > 0
    for side in brighter, ~brighter:  # which parts a ghost from its own object
        labels, (shown, remembered) = masks.sums(masks.grown(covered & side, radius), *edges)
        ghosts |= (remembered > _CLEARLY * shown).take(labels) & side
    return ghosts


class Lingering:
    """A vote at each pixel for one residual other than 0 (Boyer and Moore, 1991). `ages` counts
    the frames that showed the `candidates`, less those that did not."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.ages, self.candidates = self.layers = np.zeros((2, *shape[:2]), np.float32)

    def adopted(
        self, image: Array, background: Array, known: Array | None, verdict: Verdict, frames: int
    ) -> Array:
        """The pixels to adopt from this `image`, which comes so many `frames` after the last."""
        radius, covered = masks.grain(image.shape), verdict.mask.view(bool)
        residuals = masks.over_channels(np.add, image - background) / image.shape[2]
        if known is not None:  # a gap agrees with its candidate, and its neighbours decide
            residuals = np.where(known, residuals, self.candidates)
        changes = masks.local_mean(np.square(residuals - self.candidates), radius)
        steady = changes < _STEADY * verdict.variances
        self.ages += np.where(steady & covered, np.float32(frames), np.float32(-frames))
        np.maximum(self.ages, 0, out=self.ages)
        np.copyto(self.candidates, residuals, where=self.ages == 0)
        still = steady & covered & (self.ages >= _GHOST)
        if not still.any():
            return still
        labels, (settled, areas) = masks.sums(covered, self.ages >= _PATIENCE, covered)
        adopted = (settled > _SETTLED * areas).take(labels) | (self.ages >= _AT_MOST)
        if known is not None:
            image = np.where(known[..., None], image, background + residuals[..., None])
        part = masks.around(covered, 3 * radius)
        adopted[part] |= _ghosts(image[part], background[part], covered[part], radius)
        adopted = masks.grown(adopted & still, 2 * radius) & (steady | ~covered)
        self.ages[adopted] = 0
        return adopted
