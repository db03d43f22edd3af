"""The outliers of the rank-1 model of exposures: things that only some of them show.

Each level allows an interval of log radiance, open on one side if it is black or saturated. Two
exposures conflict where their intervals do not meet. With so few exposures that show a pixel well,
a vote there is often tied, so the pixels around it vote too.
"""

from itertools import combinations

import numpy as np

from manilr.support.types import Array
from manilr.vision import masks
from manilr.vision.response import BLACK, SATURATED, Response
from manilr.vision.stack import opencv

_NOISE = 0.015  # in a level, as a share of white
_CROSSTALK = 0.15  # the share of a brighter channel's lead that may leak into a level
_STEPS = 1024
_LEAST_SLACK = 0.06  # in log radiance


def _intervals(codes: Array, levels: Array, times: Array, response: Response) -> Array:
    """The least and the greatest log radiance that each pixel allows."""
    cv2, slack = opencv(), _LEAST_SLACK + 1.5 * response.misfit
    grid = np.arange(_STEPS + 1) / _STEPS
    least = np.where(grid > BLACK, response(np.minimum(grid, SATURATED)) - slack, -np.inf)
    most = np.where(grid < SATURATED, response(np.maximum(grid, BLACK + _NOISE)) + slack, np.inf)
    bounds = np.empty((2, *codes.shape), np.float32)
    for k, image in enumerate(codes):
        image = (_STEPS * levels).astype(np.float32).take(image)
        # A camera mixes its channels, and no tripod holds it to a fraction of a pixel.
        brightest = masks.over_channels(np.maximum, image)[..., None]
        doubt = _STEPS * _NOISE + _CROSSTALK * (brightest - image)
        darker, lighter = (
            f(image, masks.disc(1)).reshape(image.shape) for f in (cv2.erode, cv2.dilate)
        )
        ends = (darker + image) / 2 - doubt, (lighter + image) / 2 + doubt
        for side, table in enumerate((least, most)):
            table = (table - np.log(times[k])).astype(np.float32)
            bounds[side, k] = table.take(ends[side].astype(np.intp), mode="clip")
    return bounds


def _conflicts(intervals: Array, radius: int) -> Array:
    """For each pair of exposures, the share of the pixels nearby that they disagree on."""
    (low, high), count = intervals, intervals.shape[1]
    conflicts = np.zeros((count, *low.shape[:3]), np.float32)
    for j, k in combinations(range(count), 2):
        apart = masks.over_channels(np.logical_or, (low[j] > high[k]) | (low[k] > high[j]))
        conflicts[j, k] = conflicts[k, j] = masks.local_mean(apart.astype(np.float32), radius)
    return conflicts


def find_ghosts(codes: Array, levels: Array, times: Array, response: Response) -> Array:
    """Exposures x height x width, True where one shows something that the others contradict.

    `codes` are the pictures, as indices into `levels`. Every pixel keeps at least one exposure.
    """
    cv2, count, radius = opencv(), len(codes), masks.grain(codes.shape[1:], 300)
    conflicts = _conflicts(_intervals(codes, levels, times, response), radius)
    shown = ((levels > BLACK) & (levels < SATURATED)).astype(np.float32)
    quality = np.array([masks.over_channels(np.add, shown.take(image)) for image in codes])
    ghosts, blame = np.zeros(codes.shape[:3], bool), np.zeros(codes.shape[:3], np.float32)
    for turn in range(count - 1):  # each turn drops the worst exposure that is left at a pixel
        kept = ~ghosts
        against = np.einsum("jkyx,kyx->jyx", conflicts, kept) * kept
        if not turn:
            for k in range(count):
                nearby = (masks.local_mean(against[k], reach * radius) for reach in (4, 16))
                blame[k] = sum(nearby) - 0.01 * masks.local_mean(quality[k], 16 * radius)
        disputed = against > 0.4
        worst = np.where(disputed, against + blame, -np.inf).argmax(axis=0)
        found = disputed & (worst == np.arange(count)[:, None, None])
        if not found.any():
            break
        ghosts |= found
    # An object's rim, and its parts that happen to match the scene, belong to it too.
    grown = np.empty_like(ghosts)
    for k, ghost in enumerate(ghosts.view(np.uint8)):
        solid = cv2.morphologyEx(ghost, cv2.MORPH_OPEN, masks.disc(radius))
        solid = masks.anchored(ghosts[k], solid > 0)
        solid = masks.filled(cv2.morphologyEx(solid, cv2.MORPH_CLOSE, masks.disc(4 * radius)))
        grown[k] = cv2.dilate(solid, masks.disc(2 * radius))
    spare = np.any(~grown & (quality > 0), axis=0)
    return np.where(spare, grown, grown & ghosts)
