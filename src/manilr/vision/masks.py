"""Small operations on masks and on pictures with gaps."""

import functools

import numpy as np

from manilr.support.types import Array
from manilr.vision.stack import opencv


def grain(shape: tuple[int, ...], parts: int = 200) -> int:
    """A radius in pixels that follows the picture's size: by default, that of a speck."""
    return max(1, round((shape[0] * shape[1]) ** 0.5 / parts))


def over_channels(combine: np.ufunc, pixels: Array) -> Array:
    """`combine.reduce` on the last axis, which NumPy itself does slowly when that is short."""
    return functools.reduce(combine, (pixels[..., k] for k in range(pixels.shape[-1])))


def local_mean(image: Array, radius: int) -> Array:
    return opencv().blur(image, (2 * radius + 1,) * 2).reshape(image.shape)


@functools.cache
def disc(radius: int) -> Array:
    cv2 = opencv()
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2)


def grown(mask: Array, radius: int) -> Array:
    """A boolean `mask`, and all within `radius` of it."""
    return opencv().dilate(mask.view(np.uint8), disc(radius)).view(bool)


def anchored(mask: Array, anchors: Array) -> Array:
    """The connected parts of `mask` that hold one of `anchors`."""
    count, labels = opencv().connectedComponents(mask.view(np.uint8))
    kept = np.zeros(count, np.uint8)
    kept[labels[anchors & mask]] = 1
    return kept.take(labels)


def sums(mask: Array, *layers: Array) -> tuple[Array, list[Array]]:
    """The labels of the connected parts of `mask`, and each layer's sum over each. Label 0 is
    the rest, and its sums are 0."""
    count, labels = opencv().connectedComponents(mask.view(np.uint8))
    inside = np.flatnonzero(mask.view(bool))
    owners = labels.ravel()[inside]
    return labels, [np.bincount(owners, layer.ravel()[inside], count) for layer in layers]


def filled(mask: Array) -> Array:
    """`mask` with its holes filled, except those larger than the object around them."""
    cv2 = opencv()
    contours, tree = cv2.findContours(mask, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    for hole, (*_, parent) in zip(contours, tree[0] if contours else (), strict=True):
        if parent >= 0 and 2 * cv2.contourArea(hole) < cv2.contourArea(contours[parent]):
            cv2.drawContours(mask, [hole], 0, 1, cv2.FILLED)
    return mask


def around(mask: Array, margin: int) -> tuple[slice, slice]:
    """The smallest rectangle that holds a mask, and a margin."""
    x, y, width, height = opencv().boundingRect(mask.view(np.uint8))
    return np.s_[max(y - margin, 0) : y + height + margin, max(x - margin, 0) : x + width + margin]


def interpolated(image: Array, known: Array) -> Array:
    """`image`, of height x width x channels, with its gaps filled from ever wider rings."""
    cv2 = opencv()

    def halved(layer: Array) -> Array:
        half = cv2.pyrDown(layer)
        return half.reshape(*half.shape[:2], -1)

    def fill(sums: Array, weights: Array) -> Array:
        if max(sums.shape[:2]) == 1:
            return sums / np.maximum(weights, 1e-20)
        coarse = fill(halved(sums), halved(weights))
        wider = cv2.resize(coarse, sums.shape[1::-1]).reshape(sums.shape)
        doubt = np.maximum(0.2 - weights, 0)
        return (sums + doubt * wider) / (weights + doubt)

    sums = np.where(known, image, 0).astype(np.float32)
    return np.where(known, image, fill(sums, known.astype(np.float32)))
