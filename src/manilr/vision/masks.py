"""From the evidence at each pixel to whole objects."""

import functools

import numpy as np

from manilr.support.types import Array
from manilr.vision.stack import opencv


def grain(shape: tuple[int, ...], parts: int = 200) -> int:
    """A radius in pixels that follows the picture's size: by default, that of a speck."""
    return max(1, round((shape[0] * shape[1]) ** 0.5 / parts))


def over_channels(combine: np.ufunc, pixels: Array) -> Array:
    """`combine.reduce` on the last axis, which NumPy itself does slowly when that is short."""
    return functools.reduce(combine, np.moveaxis(pixels, -1, 0))


def local_mean(image: Array, radius: int) -> Array:
    return opencv().blur(image, (2 * radius + 1,) * 2).reshape(image.shape)


def disc(radius: int) -> Array:
    cv2 = opencv()
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2)


def anchored(mask: Array, anchors: Array) -> Array:
    """The connected parts of `mask` that hold one of `anchors`."""
    count, labels = opencv().connectedComponents(mask.view(np.uint8))
    kept = np.zeros(count, np.uint8)
    kept[labels[anchors & mask]] = 1
    return kept.take(labels)


def filled(mask: Array) -> Array:
    """`mask` with its holes filled, except those larger than the object around them."""
    cv2 = opencv()
    contours, tree = cv2.findContours(mask, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    for hole, (*_, parent) in zip(contours, tree[0] if contours else (), strict=True):
        if parent >= 0 and 2 * cv2.contourArea(hole) < cv2.contourArea(contours[parent]):
            cv2.drawContours(mask, [hole], 0, 1, cv2.FILLED)
    return mask


def objects(evidence: Array, known: Array | None) -> Array:
    """The objects in one picture, where `evidence` above 1 is more than noise.

    Faint pixels count if they touch strong ones. Gaps are closed and specks dropped.
    """
    cv2, radius = opencv(), grain(evidence.shape)
    evidence = np.minimum(evidence, 3)  # so that one wild pixel cannot outvote its neighbours
    around = local_mean(evidence, radius)
    if known is not None:
        around /= local_mean(known.astype(np.float32), radius) + 1e-6
        evidence = np.where(known, evidence, around)
    mask = anchored((evidence > 1) & (around > 0.8), around > 2)
    mask = filled(cv2.morphologyEx(mask, cv2.MORPH_CLOSE, disc(grain(mask.shape, 90))))
    return cv2.medianBlur(mask, 2 * radius + 1).astype(bool)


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
