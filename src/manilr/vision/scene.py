"""A background that is learned from a sample of frames, and can then separate any others.

It lies on a canvas, onto which each frame of a shaking camera is warped. The canvas has a margin
for what the shake brings into view.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from manilr.kernels.threads import using_threads
from manilr.support.checks import warn
from manilr.support.types import Array
from manilr.vision import frames, masks, noise, objects, warps
from manilr.vision.camera import Camera
from manilr.vision.stack import Stack, check_stack, spread
from manilr.vision.subspace import NOISE, PROBES, best_mixes, robust_fit

_BATCH = 2**21  # values separated at a time
_WIDEST_MARGIN = 0.15  # of the shorter side
_MOST_UNEXPLAINED = 0.1  # the share of frames beyond which one background does not serve

_largest = partial(masks.over_channels, np.maximum)


def sample_size(shape: tuple[int, ...]) -> int:
    """How many frames of this shape to learn from."""
    return int(np.clip(2**26 // np.prod(shape), 24, 128))


def batches(count: int, shape: tuple[int, ...]) -> list[slice]:
    step = _batch_size(shape)
    return [slice(start, start + step) for start in range(0, count, step)]


def _batch_size(shape: tuple[int, ...]) -> int:
    return max(_BATCH // int(np.prod(shape)), 2)


def _known(stack: Stack, k: int) -> Array | None:
    return None if stack.known is None else stack.known[k]


class Scene:
    """`rank` counts the basis images, and `still` is the background in its usual light."""

    def __init__(self, sample: Stack, settings: frames.Settings) -> None:
        self._peak, self._shape = sample.peak, sample.pixels.shape[1:]
        self._sensitivity = settings.sensitivity
        self._before: Array | None = None
        self._camera: Camera | None = None
        if settings.stabilise:
            some = [self._grey(sample, k) for k in spread(len(sample), 15)]
            self._camera = Camera.of(some, lazy=settings.stabilise == "auto")
        transforms = self._located(sample)
        height, width, channels = self._shape
        moves, widest = self._moves(transforms), _WIDEST_MARGIN * min(height, width)
        self._margin = margin = math.floor(min(np.quantile(moves, 0.95), widest))
        self._canvas = height + 2 * margin, width + 2 * margin, channels
        small = frames.working_size(self._shape)
        self._size = tuple(self._canvas[k] * small[k] // self._shape[k] for k in (0, 1))
        sample = self._aligned(sample, self._from_canvas(transforms))
        with using_threads():
            self._learn_basis(sample, settings.rank)
            unexplained = np.mean(self._learn_noise(sample) | (moves > widest))
        if unexplained > _MOST_UNEXPLAINED:
            warn(
                f"One background does not explain {unexplained:.0%} of the frames, so their masks "
                "mean little. If the camera shakes, leave stabilise on. If it pans or the scene "
                "changes, use BackgroundTracker, or --live in the command."
            )
        self.still = self._usual.reshape(self._canvas)[margin:, margin:][:height, :width]
        self.still = self.still * self._peak

    def _grey(self, stack: Stack, k: int) -> Array:
        image, known = frames.reduced(stack, k)
        return frames.grey(image, known) * np.float32(1 / self._peak)

    def _located(self, stack: Stack) -> list[Array | None]:
        """The transform to each frame from the camera at rest, or None if it is at rest."""
        if self._camera is None:
            return [None] * len(stack)
        up = frames.scaling(frames.working_size(self._shape), self._shape)
        found: list[Array | None] = []
        for k in range(len(stack)):
            found.append(self._camera.locate(self._grey(stack, k), found[-1] if k else None))
        return [None if x is None else up @ x @ np.linalg.inv(up) for x in found]

    def _moves(self, transforms: list[Array | None]) -> Array:
        """How far each takes a corner."""
        height, width, _ = self._shape
        corners = np.array([[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]])
        return np.array(
            [0 if x is None else np.abs(x @ corners - corners).max() for x in transforms]
        )

    def _from_canvas(self, transforms: list[Array | None]) -> list[Array | None]:
        inwards = warps.shift(-self._margin, -self._margin)
        at_rest = inwards if self._margin else None
        return [at_rest if x is None else x @ inwards for x in transforms]

    def _aligned(self, stack: Stack, transforms: list[Array | None]) -> Stack:
        """The frames on the canvas."""
        if all(x is None for x in transforms):
            # A broadcast mask would be copied for each run of pixels.
            known = None if stack.known is None else np.ascontiguousarray(stack.known)
            return Stack(stack.pixels, known, stack.shape)
        shape = len(stack), *self._canvas
        pixels, known = np.empty(shape, np.float32), np.empty(shape, bool)
        for k, transform in enumerate(transforms):
            moved = np.eye(3) if transform is None else transform
            pixels[k], known[k] = frames.on_canvas(
                stack.pixels[k], _known(stack, k), moved, self._canvas
            )
        return Stack(pixels, known, shape)

    def _flat(self, stack: Stack, cells: Any) -> tuple[Array, Array]:
        """Some values of every frame, over the peak, and which of them are known."""
        values = stack.pixels.reshape(len(stack), -1)[:, cells]
        known = np.ones(values.shape, bool)
        if stack.known is not None:
            known = stack.known.reshape(len(stack), -1)[:, cells]
        return Stack(values, known, values.shape).scaled(self._peak), known

    def _probed(self, stack: Stack) -> tuple[Array, Array, Array]:
        """`_flat` at the probes, and each frame's ceiling."""
        values, known = self._flat(stack, self._probes)
        pixels = stack.pixels if stack.known is None else np.where(stack.known, stack.pixels, 0)
        return values, known, frames.ceilings(pixels.max(axis=(1, 2, 3)) / self._peak, values)

    def _learn_basis(self, sample: Stack, rank: int | None) -> None:
        size, step = math.prod(self._canvas), _BATCH // len(sample)
        self._probes = spread(size, PROBES)
        values, known, ceiling = self._probed(sample)
        # A pixel that saturates now and then would ask for a basis image of its own.
        saturated = values >= ceiling - NOISE
        mixes = best_mixes(values, known & ~(saturated & (saturated.mean(axis=0) < 0.5)), rank)
        self.rank = mixes.shape[1]
        # The last basis image is flat, for changes of light that the sample did not show.
        self._basis, ever = np.ones((self.rank + 1, size), np.float32), np.empty(size, bool)
        for start in range(0, size, step):
            cells = slice(start, start + step)
            values, known = self._flat(sample, cells)
            self._basis[:-1, cells] = robust_fit(mixes, values, known, ceilings=ceiling)
            ever[cells] = known.any(axis=0)
        if not ever.all():  # a pixel that the sample never showed takes after its neighbours
            for image in self._basis[:-1].reshape(-1, *self._canvas):
                image[:] = masks.interpolated(image, ever.reshape(self._canvas))
        self._usual_mix = np.append(np.median(mixes, axis=0), np.float32(0))
        self._usual = self._usual_mix @ self._basis

    def _learn_noise(self, sample: Stack) -> Array:
        """Returns which frames the background misses altogether."""
        sizes, known, unexplained = [], [], []
        for batch in batches(len(sample), self._canvas):
            part = sample[batch]
            for k, (background, light) in enumerate(zip(*self._backgrounds(part), strict=True)):
                own, seen = self._residuals(part, k, background, light)
                sizes.append(own)
                known.append(np.ones(self._size, bool) if seen is None else seen)
                frame, given = part.pixels[k], _known(part, k)
                unexplained.append(objects.is_unexplained(frame, background, given, self._peak))
        self._variances = noise.learned_variances(np.array(sizes), np.array(known))
        return np.array(unexplained)

    def _backgrounds(self, stack: Stack) -> tuple[Array, Array]:
        """Those of frames on the canvas, and how bright each is."""
        values, known, ceiling = self._probed(stack)
        basis = self._basis[:, self._probes]
        mixes = frames.fitted_mixes(basis, values, known, ceiling, self._usual_mix)
        backgrounds = np.dot(mixes.astype(stack.float_type) * self._peak, self._basis)
        np.minimum(backgrounds, ceiling * self._peak, out=backgrounds)
        backgrounds[~known.any(axis=1)] = self._usual * self._peak
        lights = frames.light(mixes @ basis, self._usual[self._probes])
        return backgrounds.reshape(stack.pixels.shape), lights

    def _residuals(
        self, stack: Stack, k: int, background: Array, light: float
    ) -> tuple[Array, Array | None]:
        """Their sizes at the working size, and where they are known."""
        known = _known(stack, k)
        residuals = frames.shrunk(stack.pixels[k] - background, self._size, known)
        seen = None if known is None else _largest(frames.shrunk(known, self._size)) > 0
        sizes = _largest(np.abs(residuals)) * np.float32(1 / self._peak / light)
        return sizes, None if seen is None or seen.all() else seen

    @using_threads()
    def separate(self, stack: Stack) -> tuple[Array, Array]:
        """The backgrounds and the masks of the next frames, each in its frame's coordinates."""
        transforms = self._from_canvas(self._located(stack))
        aligned, up = self._aligned(stack, transforms), frames.scaling(self._size, self._canvas)
        backgrounds = np.empty(stack.pixels.shape, stack.float_type)
        moving = np.empty(stack.pixels.shape[:3], bool)
        for k, (background, light) in enumerate(zip(*self._backgrounds(aligned), strict=True)):
            sizes, known = self._residuals(aligned, k, background, light)
            mask = objects.judge(sizes, self._variances, known, self._before, self._sensitivity)[0]
            self._before, transform = mask, transforms[k]
            if transform is not None:
                background = warps.warped(background, np.linalg.inv(transform), self._shape)
                transform = transform @ up
            backgrounds[k], moving[k] = background, frames.in_frame(mask, transform, self._shape)
        return backgrounds, moving

    def stream(self, footage: Iterable[Array]) -> Iterator[tuple[Array, Array, Array]]:
        """Each frame with its background and its mask, holding only a few at a time."""
        footage = iter(footage)
        while batch := list(islice(footage, _batch_size(self._shape))):
            parts = self.separate(check_stack(batch, "frames", least=1))
            yield from zip(batch, *parts, strict=True)
