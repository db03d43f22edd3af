"""Background separation for a live stream: each frame is seen once, and none is kept.

The background is the `Subspace` that `RobustPCA.partial_fit` tracks, with a frame for each row, and
with `objects` to say which entries are outliers. It adopts patches that have changed for good.
While it explains next to nothing, a successor learns beside it, and takes over if that lasts.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from manilr.kernels.threads import using_threads
from manilr.solvers.tracking import Subspace
from manilr.support.summary import robust_scale
from manilr.support.types import Array
from manilr.vision import frames, masks, objects, warps
from manilr.vision.camera import Camera
from manilr.vision.changes import Lingering
from manilr.vision.noise import RunningLevels
from manilr.vision.stack import Stack, check_stack, spread

RANK = 3
_PROBES = 1500
# In frames: how long the background is remembered, and the camera's resting place; and how long
# a view may go unexplained.
_MEMORY, _REST_MEMORY, _LOST = 100, 16, 25
# Neighbouring frames are much alike. So after the first few only one in a stride teaches, and
# every few strides the basis is retracted and the camera is shown it.
_YOUNG, _STRIDE, _REFRESH = 16, 4, 16
_WIDTH = 3  # standard deviations, at which a residual has half its weight


def _first_subspace(image: Array, known: Array | None, rank: int) -> Subspace:
    """Until the frames show better, all but the first basis image are smooth changes of light."""
    y, x = np.meshgrid(*(np.linspace(0, np.pi, n) for n in image.shape[:2]), indexing="ij")
    waves = sorted(np.ndindex(rank, rank), key=sum)[:rank]
    images = [(image + 0.01) * (np.cos(i * y) * np.cos(j * x))[..., None] for i, j in waves]
    counts = np.ones(image.size, np.float32) * (True if known is None else known.ravel())
    basis, mean = np.array(images, np.float32).reshape(rank, -1), np.eye(rank)[0]
    subspace = Subspace(basis, mean, np.diag(mean), counts)
    subspace.retract()
    return subspace


class _Background:
    """What is known of one view, at the working size and in units of `peak`.

    `transform` takes its pixels to the last frame's, or is None if the camera was at rest, and
    `rest` is the camera's mean shift. `lost` counts the latest frames that it has not explained.
    """

    def __init__(self, image: Array, known: Array | None, settings: frames.Settings) -> None:
        self.peak, self.settings = Stack(image, known, image.shape).peak, settings
        self.shape, self.seen, self.lost = image.shape, 1, 0
        image = image / self.peak if known is None else masks.interpolated(image / self.peak, known)
        self.latest, self.probes = image, spread(image.size, _PROBES)
        self.first = image.ravel()[self.probes]
        self.subspace = _first_subspace(image, known, min(settings.rank or RANK, image.size))
        self.noise, self.lingering = RunningLevels(self.shape), Lingering(self.shape)
        self.mask, self.rest = np.zeros(image.shape[:2], np.uint8), np.zeros(2)
        self.camera = Camera(frames.grey(image, None), lazy=settings.stabilise == "auto")
        self.transform: Array | None = None

    def update(self, image: Array, known: Array | None) -> None:
        """Find the objects in the next frame, and learn from the rest of it."""
        image = image * np.float32(1 / self.peak)
        if self.settings.stabilise:
            guess = None if self.lost else self._follow()
            self.transform = self.camera.locate(frames.grey(image, known), guess)
        if self.transform is not None:
            image, known = frames.on_canvas(image, known, self.transform, self.shape)
        familiar = self.subspace.counts.reshape(self.shape) > 0
        familiar = familiar if known is None else familiar & known
        mix, light, likeness = self._fit(image, familiar)
        image = image if known is None else np.where(known, image, self.latest)
        residuals = image - self.latest
        sizes = masks.over_channels(np.maximum, np.abs(residuals)) * np.float32(1 / light)
        seen = None if familiar.all() else masks.over_channels(np.logical_or, familiar)
        variances, sensitivity = self.noise.variances, self.settings.sensitivity
        verdict = objects.judge(sizes, variances, seen, self.mask, sensitivity)
        self.mask = verdict.mask
        unexplained = verdict.level > 2 and objects.is_unexplained(image, self.latest, familiar, 1)
        if unexplained or likeness < frames.DIMMEST or not familiar.any():
            self.lost += 1
            return
        self.lost, self.seen = 0, self.seen + 1
        stride = 1 if self.seen <= _YOUNG else _STRIDE
        if self.seen % stride == 0:
            strict = self.noise.learn(sizes, seen, verdict, stride)
            weights = self._weights(image, sizes, seen, strict, stride)
            weights = weights if known is None else weights * known.ravel()
            # A component that is fainter than the noise would learn nothing but noise.
            memory, ridge = min(self.seen, _MEMORY / stride), objects.FLOOR**2 * image.size
            self.subspace.step(mix[None], residuals.reshape(1, -1), weights[None], memory, ridge)
        if self.seen % (_REFRESH if self.seen > _YOUNG else _STRIDE) == 0:
            self.subspace.retract()
            self._show_camera()

    def _fit(self, image: Array, familiar: Array) -> tuple[Array, float, float]:
        """Set the `latest` background. Returns its mix, how bright it is, and how much of the
        usual contrast it has: a plain wall can be fitted by any scene, faded away."""
        values, usable = image.ravel()[None, self.probes], familiar.ravel()[None, self.probes]
        # A flat image joins the basis, for changes of light that no frame has shown yet.
        design = np.vstack([self.subspace.basis.take(self.probes, axis=1), np.ones_like(values)])
        ceiling, usual = (
            frames.ceilings(image.max()[None], values),
            np.append(self.subspace.mean, 0),
        )
        mix = frames.fitted_mixes(design, values, usable, ceiling, usual)[0]
        self.latest = np.dot(mix[:-1], self.subspace.basis).reshape(self.shape)
        self.latest += mix[-1]
        if np.isfinite(ceiling):
            np.minimum(self.latest, ceiling.item(), out=self.latest)
        fitted, before = mix @ design, usual @ design
        before -= before.mean()
        slope = fitted @ before / (before @ before + 1e-12)
        # If most of the scene is plain itself, fading only takes out ghosts.
        contrast = robust_scale(before - np.median(before)) ** 2
        likeness = 1 - (1 - slope) * contrast / (contrast + objects.FLOOR**2)
        return mix[:-1], frames.light(fitted, self.first), likeness

    def _weights(
        self, image: Array, sizes: Array, seen: Array | None, verdict: objects.Verdict, stride: int
    ) -> Array:
        """How much each value teaches. An adopted one replaces all that its pixel had learned."""
        adopted = self.lingering.adopted(image, self.latest, seen, verdict, stride)
        counts = self.subspace.counts.reshape(self.shape)
        counts[adopted] = 0
        weights = ~verdict.surroundings() / (1 + np.square(sizes / _WIDTH) / verdict.variances)
        weights[adopted] = 1
        return np.repeat(weights, self.shape[2])

    def _show_camera(self) -> None:
        usual = np.dot(self.subspace.mean.astype(np.float32), self.subspace.basis)
        self.camera.look_at(frames.grey(usual.reshape(self.shape), None))

    def _follow(self) -> Array | None:
        """Move by whole pixels to where the camera has come to rest, or is panning. Returns the
        last frame's transform from there."""
        centre = np.array([self.shape[1] / 2, self.shape[0] / 2, 1])
        shift = 0 if self.transform is None else (self.transform @ centre - centre)[:2]
        self.rest += (shift - self.rest) / min(self.seen, _REST_MEMORY)
        if np.abs(self.rest).max() < 2:
            return self.transform
        back, self.rest = warps.shift(*-np.rint(self.rest)), self.rest - np.rint(self.rest)
        for layer in *self.noise.layers, *self.lingering.layers, self.mask:
            layer[:] = warps.warped(layer, back, self.shape)
        counts = self.subspace.counts.reshape(self.shape)
        for layer in counts, *self.subspace.basis.reshape(-1, *self.shape):
            layer[:] = warps.warped(layer, back, self.shape)
        counts *= warps.warped(np.ones(self.shape, bool), back, self.shape)
        self._show_camera()
        return back if self.transform is None else self.transform @ back


class BackgroundTracker:
    """Finds what moves in a live stream, one frame at a time and in constant memory.

    It follows drifting light, learns where leaves and water move, and allows for a shaking camera.
    What stands still for 40 frames becomes background. The first few dozen masks are rough.

    Parameters
    ----------
    rank : int or "auto"
        The number of basis images. "auto" is 3.
    sensitivity, stabilise
        As for `separate_background`.

    Examples
    --------
    >>> tracker, scene = BackgroundTracker(), np.tile(np.linspace(50, 150, 40), (30, 1))
    >>> for _ in range(20):
    ...     mask = tracker.update(scene)
    >>> scene[10:18, 5:13] = 255
    >>> bool(mask.any()), bool(tracker.update(scene)[14, 9])
    (False, True)
    """

    def __init__(
        self, *, rank: int | str = "auto", sensitivity: float = 1.0, stabilise: bool | str = "auto"
    ) -> None:
        self._settings = frames.Settings.of(rank, sensitivity, stabilise)
        self._state: _Background | None = None
        self._successor: _Background | None = None
        self._shape: tuple[int, ...] = ()

    def _checked(self, frame: Any, mask: Any) -> Stack:
        stack = check_stack(frame, "frame", mask=mask, least=1, blank=True)
        if len(stack) > 1 or len(stack.shape) > 3:
            raise ValueError(f"update takes one frame, not a stack of shape {stack.shape}.")
        if self._shape and stack.shape != self._shape:
            raise ValueError(
                f"This frame has shape {stack.shape}, but the earlier ones had {self._shape}."
            )
        self._shape = stack.shape
        return stack

    def update(self, frame: Any, mask: Any = None) -> Array:
        """Learn from the next frame, and return its boolean mask: True on moving objects.

        NaN is a missing pixel, and so is False in `mask`.
        """
        stack = self._checked(frame, mask)
        if stack.known is not None and not stack.known.any():
            return np.zeros(self._shape[:2], bool)
        with using_threads():
            state = self._advanced(*frames.reduced(stack, 0))
        transform = None if state.transform is None else self._to_frame(state)
        return frames.in_frame(state.mask, transform, self._shape)

    def _advanced(self, image: Array, known: Array | None) -> _Background:
        def after(state: _Background | None) -> _Background:
            if state is None:
                return _Background(image, known, self._settings)
            state.update(image, known)
            return state

        self._state = after(self._state)
        if self._successor and self._successor.lost >= _STRIDE:  # It began before the view settled.
            self._successor = None
        self._successor = after(self._successor) if self._state.lost else None
        if self._successor and self._state.lost >= _LOST:
            self._state, self._successor = self._successor, None
        return self._state

    def _to_frame(self, state: _Background) -> Array:
        up = frames.scaling(state.shape, self._shape)
        return up if state.transform is None else up @ state.transform

    @property
    def background(self) -> Array:
        """The empty scene, in the last frame's light and coordinates.

        For frames of over 80,000 pixels it is enlarged from a smaller picture.
        """
        if (state := self._state) is None:
            raise AttributeError("There is no background until update has been given a frame.")
        to_state = np.linalg.inv(self._to_frame(state))
        return warps.warped(state.latest * state.peak, to_state, self._shape).reshape(self._shape)
