"""High dynamic range without ghosts: exposures of one scene have rank 1, apart from what moves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from manilr.kernels.threads import run_over_rows, using_threads
from manilr.support.types import Array
from manilr.vision.ghosts import find_ghosts
from manilr.vision.levels import find_levels
from manilr.vision.response import BLACK, SATURATED, Response, estimate_times, fit_response
from manilr.vision.stack import Stack, as_type, check_stack, opencv, spread

MOST_EXPOSURES = 32  # every pair of them is compared
_SAMPLES = 20_000  # values that settle the response
_SEARCHED = 25_000_000  # pixels times pairs of exposures, in the search for ghosts
_STRIP = 2**16  # values merged at a time, so that they stay in cache


@dataclass(frozen=True, eq=False)
class Merged:
    """What `merge_hdr` returns.

    Attributes
    ----------
    radiance : float32 array, shaped as one image without its alpha channel
        Linear and positive. A radiance of 1 just saturates an exposure of time 1.
    ghosts : boolean array of images x height x width
        True where an exposure was left out, because it shows something that moved.
    exposure_times : array
        As given, or else estimated, with the shortest 1.
    """

    radiance: Array
    ghosts: Array
    exposure_times: Array

    def tone_mapped(self) -> Array:
        """An 8-bit picture for a screen, by Reinhard's operator on each channel.

        Bright colours fade towards white, as they do on film. One factor for a whole pixel would
        keep their full saturation, and then clip the strongest channel.
        """
        pixels = self.radiance.reshape(-1, np.atleast_3d(self.radiance).shape[2])
        sample = pixels[spread(len(pixels), _SAMPLES)]
        grey = np.exp(np.mean(np.log(sample.mean(axis=1)))) / 0.18
        white = max(float(np.quantile(sample.max(axis=1), 0.999) / grey), 1.0)
        picture = self.radiance / grey
        picture *= (1 + picture / white**2) / (1 + picture)
        np.power(picture, 1 / 2.2, out=picture)
        picture *= 255
        return as_type(picture, np.uint8)


def _check_times(times: Any, count: int) -> Array:
    try:
        checked = np.array(times, float).ravel()
    except (TypeError, ValueError):
        checked = np.array([np.nan])
    if not np.all(np.isfinite(checked) & (checked > 0)):
        raise ValueError(f"exposure_times must be positive numbers, not {times!r}.")
    if len(checked) != count:
        raise ValueError(f"There are {count} images, but {len(checked)} exposure times.")
    return checked


def _coded(stack: Stack) -> tuple[Array, int]:
    """The pictures as whole numbers, and the greatest that the camera could have recorded."""
    pixels = stack.pixels[..., :3]  # a fourth channel is alpha, which is not light
    if stack.known is not None:
        at = ", ".join(map(str, np.unravel_index(stack.known.argmin(), stack.shape)))
        raise ValueError(f"images[{at}] is missing, but exposures must be complete.")
    if pixels.dtype == np.uint8:
        return pixels, 255
    if pixels.dtype != np.uint16:
        scale = 65535 / max(float(pixels.max()), 1e-30)
        pixels = np.array([as_type(image * np.float32(scale), np.uint16) for image in pixels])
    return pixels, max(int(pixels.max()), 1)  # a 12-bit sensor stops far below its type's limit


def _check_order(sample: Array, times: Array) -> None:
    brightness = sample.mean(axis=1)
    short, long = np.argmin(times), np.argmax(times)
    if times[long] > 1.5 * times[short] and brightness[long] < 0.9 * brightness[short]:
        raise ValueError(
            f"Picture {long + 1} has the longest exposure time, {times[long]:g}, but is darker "
            f"than picture {short + 1}, at {times[short]:g}. Give the times in the pictures' "
            "order, in seconds: 1/250, not 250."
        )


def _radiance(
    codes: Array, levels: Array, times: Array, response: Response, ghosts: Array
) -> Array:
    """The left factor: at each pixel, the light that was collected over the time that it took."""
    linear = np.exp(response(np.maximum(levels, 0.25 / len(levels))))
    weights = np.clip(np.minimum((levels - BLACK) / 0.2, (SATURATED - levels) / 0.1), 0, 1) ** 2
    # Where no exposure shows a pixel well, the shortest saturated one or the longest black one
    # is the nearest bound. Weights that vanish beside any real one say so.
    place = np.argsort(np.argsort(times))[:, None]
    weights = weights + np.where(levels > 0.5, 1e-6 * 1e-3 ** np.minimum(place, 3), 1e-18)
    light = (weights * linear).astype(np.float32)
    time = (weights * times[:, None] / times.max()).astype(np.float32)
    radiance = np.empty(codes.shape[1:], np.float32)
    step = max(_STRIP // radiance[0].size, 1)

    def merge(share: slice) -> None:
        for start in range(share.start, share.stop, step):
            rows = slice(start, min(start + step, share.stop))
            lights, spans = np.zeros((2, *radiance[rows].shape), np.float32)
            for k, image in enumerate(codes[:, rows]):
                index, kept = image.astype(np.intp), ~ghosts[k, rows, :, None]
                for total, table in (lights, light[k]), (spans, time[k]):
                    total += table.take(index) if kept.all() else table.take(index) * kept
            radiance[rows] = lights / spans / times.max()

    run_over_rows(merge, len(radiance), 10 * codes[:, 0].size)
    return radiance


def merge_hdr(images: Any, exposure_times: Any = None) -> Merged:
    """Merge exposures of one scene into its radiance, leaving out whatever moved.

    Parameters
    ----------
    images : array of images x height x width, with optional channels, or a list of images
        From a camera that stood still, in any order. Its response and its black and white
        levels are estimated. If nothing saturates, white is 255 in uint8, and otherwise the
        greatest value.
    exposure_times : sequence of numbers, optional
        By default they are estimated, for a camera with a gamma of 2.2.

    Examples
    --------
    >>> scene = np.tile(np.geomspace(0.01, 10, 60), (40, 1))
    >>> times = [1 / 16, 1 / 4, 1, 4, 16]
    >>> images = [np.minimum(scene * time, 1) ** (1 / 2.2) for time in times]
    >>> images[2][10:25, 10:25] = 0.9
    >>> merged = merge_hdr(images, times)
    >>> bool(merged.ghosts[2, 15, 15]), np.allclose(merged.radiance, scene, rtol=0.02)
    (True, True)
    """
    cv2, stack = opencv(), check_stack(images, "images")
    count, height, width, _ = stack.pixels.shape
    if count > MOST_EXPOSURES:
        raise ValueError(f"At most {MOST_EXPOSURES} exposures can be merged, not {count}.")
    times = None if exposure_times is None else _check_times(exposure_times, count)
    codes, greatest = _coded(stack)
    with using_threads():
        y, x, channel = np.unravel_index(spread(codes[0].size, _SAMPLES), codes.shape[1:])
        sample = codes[:, y, x, channel]
        black, white = find_levels(sample, greatest)
        levels = np.clip((np.arange(greatest + 1) - black) / (white - black), 0, 1)
        sample = levels[sample]
        times = estimate_times(sample) if times is None else times
        _check_order(sample, times)
        response = fit_response(sample, times)
        # Every few pixels, and not their mean, which would mix saturated levels with good ones.
        step = int(np.ceil(count * (height * width / _SEARCHED) ** 0.5))
        ghosts = find_ghosts(codes[:, ::step, ::step], levels, times, response)
        if step > 1:
            grow = {"dsize": (width, height), "interpolation": cv2.INTER_NEAREST}
            ghosts = np.array([cv2.resize(g.astype(np.uint8), **grow) for g in ghosts]).view(bool)
        radiance = _radiance(codes, levels, times, response, ghosts)
    return Merged(radiance if len(stack.shape) == 4 else radiance[..., 0], ghosts, times)
