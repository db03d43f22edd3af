"""Background separation: a video from a fixed camera is low-rank, apart from what moves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from manilr.kernels.threads import run_over_rows, using_threads
from manilr.support.checks import check_memory, check_number
from manilr.support.types import Array
from manilr.vision import masks
from manilr.vision.stack import Stack, check_most, check_stack, opencv, spread
from manilr.vision.subspace import PROBES, best_mixes, robust_fit

_BATCH = 2**21  # values separated at a time
# Below this share of the peak, a change is compression or a reflection, however steady the pixel.
_FAINTEST = 0.06
_QUARTILE_TO_SIGMA = 3.14  # a Gaussian's standard deviation over its lowest quartile of sizes


@dataclass(frozen=True, eq=False)
class Separation:
    """What `separate_background` returns. Values are floats in the frames' units.

    Attributes
    ----------
    background : array, shaped as the frames
        The empty scene in each frame's light.
    foreground : array, shaped as the frames
        ``frames - background``, and 0 where a pixel is missing.
    mask : boolean array of frames x height x width
        True on moving objects.
    rank : int
        The number of basis images that the background mixes.
    """

    background: Array
    foreground: Array
    mask: Array
    rank: int


def sample_size(shape: tuple[int, ...]) -> int:
    """How many frames of this shape to learn from."""
    return int(np.clip(2**26 // np.prod(shape), 24, 128))


def _batch_size(shape: tuple[int, ...]) -> int:
    return max(_BATCH // int(np.prod(shape)), 2)


def _flat(stack: Stack, peak: float, cells: Any) -> tuple[Array, Array]:
    """Some values of every frame, over `peak`, and which of them are known."""
    values = stack.pixels.reshape(len(stack), -1)[:, cells]
    known = np.ones(values.shape, bool)
    if stack.known is not None:
        known = stack.known.reshape(len(stack), -1)[:, cells]
    return Stack(values, known, values.shape).scaled(peak), known


_largest = partial(masks.over_channels, np.maximum)


class Scene:
    """A background, learned from a sample of frames, that can then separate any others."""

    def __init__(self, sample: Stack, rank: int | None = None, sensitivity: float = 1.0) -> None:
        self._peak, shape = sample.peak, sample.pixels.shape[1:]
        size, step = int(np.prod(shape)), _BATCH // len(sample)
        if sample.known is not None:  # a broadcast mask would be copied for each run of pixels
            sample = Stack(sample.pixels, np.ascontiguousarray(sample.known), sample.shape)
        self._probes = spread(size, PROBES)
        mixes = best_mixes(*_flat(sample, self._peak, self._probes), rank)
        self.rank = mixes.shape[1]
        # The last basis image is flat, for changes of light that the sample did not show.
        self._basis = np.ones((self.rank + 1, size), np.float32)
        noise, ever = np.empty(size, np.float32), np.empty(size, bool)
        for start in range(0, size, step):
            cells = slice(start, start + step)
            values, known = _flat(sample, self._peak, cells)
            self._basis[:-1, cells] = basis = robust_fit(mixes, values, known)
            # A low quantile, because a busy pixel shows the background less than half the time.
            sizes = np.sort(np.where(known, np.abs(values - np.dot(mixes, basis)), np.inf).T)
            counts = known.sum(axis=0)
            ever[cells] = counts > 0
            noise[cells] = np.where(counts, sizes[np.arange(len(sizes)), counts // 4], 0)
        if not ever.all():  # a pixel that the sample never showed takes after its neighbours
            for image in self._basis[:-1].reshape(-1, *shape):
                image[:] = masks.interpolated(image, ever.reshape(shape))
        noise = masks.local_mean(_largest(noise.reshape(shape)), masks.grain(shape))
        threshold = np.hypot(_FAINTEST, 2 * _QUARTILE_TO_SIGMA * noise) * self._peak
        self._per_threshold = (sensitivity / threshold).astype(np.float32)
        typical = np.median(mixes, axis=0) @ self._basis[:-1]
        self.still = typical.reshape(shape) * self._peak

    def separate(self, frames: Stack) -> Separation:
        """The parts of `frames`, with an axis of channels."""
        values, known = _flat(frames, self._peak, self._probes)
        mixes = robust_fit(self._basis[:, self._probes].T, values.T, known.T).T
        background = np.dot(mixes.astype(frames.float_type) * self._peak, self._basis)
        background = background.reshape(frames.pixels.shape)
        background[~known.any(axis=1)] = self.still
        foreground = np.subtract(frames.pixels, background, dtype=background.dtype)
        if frames.known is not None:
            foreground[~frames.known] = 0
        mask = np.empty(foreground.shape[:3], bool)

        def segment(share: slice) -> None:
            for k in range(share.start, share.stop):
                evidence = _largest(np.abs(foreground[k], dtype=np.float32)) * self._per_threshold
                seen = None if frames.known is None else _largest(frames.known[k])
                mask[k] = masks.objects(evidence, seen)

        run_over_rows(segment, len(frames), 20 * foreground[0].size)
        return Separation(background, foreground, mask, self.rank)

    def stream(self, frames: Iterable[Array]) -> Iterator[tuple[Array, Array, Array]]:
        """Each frame with its background and its mask, holding only a few at a time."""
        frames = iter(frames)
        while batch := list(islice(frames, _batch_size(self.still.shape))):
            with using_threads():
                parts = self.separate(check_stack(batch, "frames", least=1))
            yield from zip(batch, parts.background, parts.mask, strict=True)


def learn_scene(sample: Stack, rank: Any, sensitivity: Any) -> Scene:
    """A `Scene`, from options as the user gave them."""
    opencv()
    rank = check_most(rank)
    with using_threads():
        return Scene(sample, rank, check_number(sensitivity, "sensitivity", positive=True))


def separate_background(
    frames: Any, mask: Any = None, *, rank: int | str = "auto", sensitivity: float = 1.0
) -> Separation:
    """Split a video from a fixed camera into its background and what moves.

    Parameters
    ----------
    frames : array of frames x height x width, with optional channels, or a list of images
        NaN is a missing pixel.
    mask : boolean array, optional
        True where a pixel is known, for one frame or for each.
    rank : int or "auto"
        The most basis images. One covers a change of brightness; each lamp needs another.
    sensitivity : float, default 1
        Above 1, fainter objects are found, and more noise with them.

    Examples
    --------
    >>> frames = np.tile(np.linspace(50, 150, 40), (30, 30, 1))
    >>> for k, frame in enumerate(frames):
    ...     frame[10:18, k : k + 8] = 255
    >>> parts = separate_background(frames)
    >>> bool(parts.mask[0, 14, 4]), round(parts.background[0, 14, 0])
    (True, 50)
    """
    stack = check_stack(frames, "frames", mask=mask)
    shape, dtype = stack.pixels.shape, np.dtype(stack.float_type)
    check_memory(
        stack.pixels.size * 2 * dtype.itemsize,
        f"Separating frames of shape {stack.shape}",
        "The command `manilr background` streams a video of any length.",
    )
    scene = learn_scene(stack[spread(len(stack), sample_size(shape[1:]))], rank, sensitivity)
    background, foreground = np.empty(shape, dtype), np.empty(shape, dtype)
    moving, step = np.empty(shape[:3], bool), _batch_size(shape[1:])
    with using_threads():
        for start in range(0, len(stack), step):
            batch = slice(start, start + step)
            part = scene.separate(stack[batch])
            background[batch], foreground[batch] = part.background, part.foreground
            moving[batch] = part.mask
    given = stack.shape
    return Separation(background.reshape(given), foreground.reshape(given), moving, scene.rank)
