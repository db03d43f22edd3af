"""Damage that shows without a model of the picture: ink, and lone wild pixels.

Pictures here are height x width x channels, with a peak near 1, and so is `known`. The masks of
damage have one channel.
"""

import numpy as np

from manilr.support.types import Array
from manilr.vision import masks
from manilr.vision.stack import opencv, spread

_INKS = 6  # colours that are tried
_CONTRAST = 0.08  # the least that damage stands out by


def _distance(first: Array, second: Array) -> Array:
    return masks.over_channels(np.maximum, np.abs(first - second))


def _common_colours(pixels: Array) -> list[Array]:
    """The colours that are far more common than those next to them."""
    sample = pixels[spread(len(pixels), 50_000)]
    colours, counts = np.unique(sample, axis=0, return_counts=True)
    order = np.argsort(-counts)
    if counts[order[:16]].sum() >= 0.9 * len(sample):  # a drawing, in which every colour is ink
        return []
    common = []
    for k in order[:_INKS]:
        near = counts[_distance(colours, colours[k]) < 0.01].sum() - counts[k]
        if counts[k] > max(0.6 * near, 1e-3 * len(sample), 5):
            common.append(colours[k])
    return common


def ink(image: Array, known: Array) -> Array:
    """Where text, scratches or salt and pepper lie: thin marks of one colour, with sharp edges.

    A low-rank fit alone cannot find a line of text that covers most of its rows.
    """
    cv2, known = opencv(), masks.over_channels(np.logical_and, known)
    marks = np.zeros_like(known)
    square = np.ones((3, 3), np.uint8)
    for colour in _common_colours(image[known]):
        distance = _distance(image, colour)
        same = known & (distance == 0)
        # A wide patch of the colour is part of the scene, as a burnt-out sky is.
        reach = max(masks.grain(known.shape, 60), 5)
        share, seen = (masks.local_mean(x.astype(np.float32), reach) for x in (same, known))
        wide = (share > 0.95 * seen) & (seen > 0)
        same &= cv2.dilate(wide.view(np.uint8), masks.disc(2 * reach)) == 0
        rim = (cv2.dilate(same.view(np.uint8), square) > 0) & known & (distance > 0)
        if rim.any() and np.median(distance[rim]) > _CONTRAST:
            marks |= same
            # Smoothed letters fade out over one more pixel.
            beyond = (
                (cv2.dilate(same.view(np.uint8), square, iterations=2) > 0) & known & ~rim & ~same
            )
            if beyond.any() and distance[rim].mean() < 0.9 * distance[beyond].mean():
                marks |= rim
    return marks[..., None] & (marks.sum() < 0.7 * known.sum())


def impulses(image: Array, known: Array) -> Array:
    """Pixels that differ from their neighbours by far more than those do among themselves."""
    cv2, wild = opencv(), np.zeros_like(known[..., :1])
    for _ in range(2):  # the second round sees those that the first ones hid
        filled = masks.interpolated(image, known & ~wild).astype(np.float32)
        jumps = _distance(filled, cv2.medianBlur(filled, 3).reshape(image.shape))
        texture = _distance(filled, cv2.medianBlur(filled, 5).reshape(image.shape))
        wild[..., 0] |= jumps > _CONTRAST + 3 * cv2.medianBlur(texture, 5)
    return wild
