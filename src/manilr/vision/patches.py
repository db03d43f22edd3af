"""Inpainting of photographs. One is not low-rank as a whole, but groups of like patches are.

Each turn groups the patches, shrinks the small singular values of every group, averages the
patches back into a picture and restores the known pixels. The shrinkage fades from turn to turn.
"""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from manilr.kernels.threads import run_over_rows
from manilr.support.types import Array
from manilr.vision.masks import interpolated

_SIDE = 5  # of a patch in colour; a grey one is larger
_TILE, _MARGIN = 160, 8  # like patches are sought within a tile
_GROUP = 400  # patches, on average
_LEVELS = np.geomspace(0.15, 0.02, 12)  # the detail that each turn drops, as a share of the peak


def _groups(patches: Array, rng: np.random.Generator) -> list[Array]:
    """A few steps of k-means. A fresh draw for each turn keeps the groups' seams from showing."""
    count = max(len(patches) // _GROUP, 1)
    centres = patches[rng.choice(len(patches), count, replace=False)]
    for _ in range(3):
        labels = np.argmax(patches @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
        members = (labels == np.arange(count)[:, None]).astype(np.float32)
        centres = members @ patches / np.maximum(members.sum(axis=1, keepdims=True), 1)
    return [np.flatnonzero(row) for row in members if row.any()]


def _shrunk(group: Array, level: float) -> Array:
    mean = group.mean(axis=0)
    centred = group - mean
    variances, vectors = np.linalg.eigh(centred.T @ centred / len(group))
    gains = np.maximum(variances, 0) / (np.maximum(variances, 0) + np.float32(level) ** 2)
    return mean + centred @ (vectors * gains @ vectors.T)


def _tile(image: Array, known: Array) -> Array:
    rng, estimate = np.random.default_rng(0), image
    side = min(_SIDE if image.shape[2] > 1 else _SIDE + 2, *image.shape[:2])
    for turn, level in enumerate(_LEVELS):
        windows = sliding_window_view(estimate, (side, side), axis=(0, 1))
        top, left = np.minimum(divmod(turn % 4, 2), np.subtract(windows.shape[:2], 1))
        windows = windows[top::2, left::2]  # each turn takes a different quarter of the patches
        rows, columns = windows.shape[:2]
        patches: Array = np.array(windows).reshape(rows * columns, -1)
        for group in _groups(patches, rng):
            patches[group] = _shrunk(patches[group], level)
        patches = patches.reshape(windows.shape)
        sums, counts = np.zeros_like(image), np.zeros_like(image)
        for y, x in product(range(side), repeat=2):
            cells = np.s_[top + y : top + y + 2 * rows : 2, left + x : left + x + 2 * columns : 2]
            sums[cells] += patches[..., y, x]
            counts[cells] += 1
        estimate = np.where(known | (counts == 0), estimate, sums / np.maximum(counts, 1))
    return estimate


def inpaint(image: Array, known: Array) -> Array:
    """`image`, of height x width x channels with a peak near 1, with its gaps filled."""
    if known.all():
        return image
    start = interpolated(image, known).astype(np.float32)
    filled = start.copy()
    grid = product(*(range(0, size, _TILE) for size in image.shape[:2]))
    corners = [(y, x) for y, x in grid if not known[y : y + _TILE, x : x + _TILE].all()]

    def fill(share: slice) -> None:
        for y, x in corners[share]:
            top, left = max(y - _MARGIN, 0), max(x - _MARGIN, 0)
            wide = np.s_[top : y + _TILE + _MARGIN, left : x + _TILE + _MARGIN]
            tile = _tile(start[wide], known[wide])[y - top :, x - left :]
            filled[y : y + _TILE, x : x + _TILE] = tile[:_TILE, :_TILE]

    run_over_rows(fill, len(corners), 1e8)
    return np.where(known, image, filled)
