"""Where a shaking camera points: the transform from a background to each frame.

This is `registration` with the model held fixed, as a stream needs. The Jacobian is then the
background's and is formed once (Baker and Matthews, 2004), and a few hundred points on its edges
are enough. Objects are outliers. A still camera mostly costs one look at those points.
"""

from __future__ import annotations

import math
from collections import deque
from statistics import median

import numpy as np

from manilr.support.summary import robust_scale
from manilr.support.types import Array
from manilr.vision import warps
from manilr.vision.stack import opencv
from manilr.vision.subspace import inlier_weights

_COARSEST = 20  # pixels on the shorter side
_POINTS = 600
_TURNS = 8
_STILL = 0.2  # pixels. A smaller move changes a frame less than interpolating it would.
_NOTICEABLE = 0.3  # the misfit that such a move adds
_NEAR = 0.5  # the misfit up to which a frame is within a pixel, and needs no coarser level
_UNLIKE = 1.0  # the misfit from which edges hardly match at all
_GAIN = 0.85  # A move must leave at most this much of the misfit. Swaying trees leave more.
_RECENT, _PATIENCE = 7, 32  # frames whose misfits are kept, and that may be passed over in a row
_HOLD = 100, 100, 1e3, 1e3, 1e4, 1e4  # the prior precisions of two shifts, a turn, a zoom, ...
_AFFINE = warps.GENERATORS[: warps.FAMILIES["affine"]]


def _edges(image: Array) -> Array:
    cv2 = opencv()
    return cv2.GaussianBlur(image, (3, 3), 0) - cv2.blur(image, (9, 9))


class _Level:
    """The background at one resolution: the steepest point in each cell of a grid."""

    def __init__(self, image: Array, to_pixels: Array) -> None:
        edges, (height, width) = _edges(image), image.shape
        gradient = np.array(np.gradient(edges)[::-1])
        side = int((image.size / _POINTS) ** 0.5) + 1
        side = min(side, height - 4, width - 4)
        rows, columns = (height - 4) // side, (width - 4) // side
        steepness = np.hypot(*gradient)[2 : 2 + rows * side, 2 : 2 + columns * side]
        cells = steepness.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(-1, side**2)
        corners = np.array(np.divmod(np.arange(len(cells)), columns)) * side + 2
        y, x = corners + np.divmod(cells.argmax(axis=1), side)
        self.values, self.to_pixels = edges[y, x], to_pixels
        self.steep = cells.max(axis=1) >= np.median(cells.max(axis=1))
        self.points = np.linalg.solve(to_pixels, [x, y, np.ones(len(x))])
        velocities = warps.velocities(self.points)[: len(_AFFINE)] * to_pixels[0, 0]
        self.jacobian = np.einsum("gap,ap->gp", velocities, gradient[:, y, x])
        self.cells, self.typical = y * width + x, robust_scale(self.values[self.steep])
        self.contrast = float(np.sqrt(np.mean(self.values[self.steep] ** 2))) + 1e-6

    def _sample(self, edges: Array, transform: Array | None) -> Array:
        """A frame's edges at the points, in the background's light. NaN lies outside the frame."""
        if transform is None:
            values, seen, own = edges.take(self.cells), self.steep, self.typical
        else:
            cv2, points = opencv(), warps.moved(self.to_pixels @ transform, self.points)
            x, y = points.astype(np.float32)[:, None]
            values = cv2.remap(edges, x, y, cv2.INTER_LINEAR, borderValue=np.nan)[0]
            if not (seen := self.steep & (values == values)).any():
                return values
            own = robust_scale(self.values[seen])
        return values * ((own + 1e-4) / (robust_scale(values[seen]) + 1e-4))

    def _size(self, residuals: Array) -> float:
        return robust_scale(np.fmin(np.abs(residuals[self.steep]), 2 * self.contrast))

    def misfit(self, edges: Array, transform: Array | None) -> float:
        """A typical residual over the background's contrast."""
        return self._size(self.values - self._sample(edges, transform)) / self.contrast

    def refined(self, edges: Array, transform: Array, free: int, settled: float) -> Array:
        """`transform` after Gauss-Newton steps, until one is under `settled` pixels."""
        # The last unknown is a change of contrast.
        design, generators = np.vstack([self.jacobian[:free], self.values]), _AFFINE[:free]
        generators, prior = generators.reshape(free, 9), np.diag([*_HOLD[:free], 1e-3])
        identity = np.eye(3)
        for _ in range(_TURNS):
            residuals = self.values - self._sample(edges, transform)
            width = 3 * self._size(residuals) + 0.05 * self.contrast
            residuals[residuals != residuals] = 1e3 * width
            weighted = design * inlier_weights(residuals, width)
            # A weak pull to rest settles what the edges do not, such as a slide along stripes.
            offset = np.append(generators @ (transform - identity).ravel(), 0)
            hold = width**2 * prior
            pull = weighted @ residuals - hold @ offset / 2
            step = np.linalg.solve(weighted @ design.T + hold, pull)[:free]
            reach = np.abs(step).sum() * self.to_pixels[0, 0]
            change = (step / max(reach / 2, 1)) @ generators
            transform = transform @ (identity + change.reshape(3, 3))
            if reach < settled:
                break
        return transform


class Camera:
    """Locates frames against one grey `background` of their size, with values up to about 1.

    If it is `lazy`, it mostly passes over frames that fit as well as aligned ones have lately.
    """

    def __init__(self, background: Array, lazy: bool = False) -> None:
        self._lazy, self._to_pixels = lazy, warps.to_pixels(*background.shape)
        self._misfits: deque[float] = deque([0.0], _RECENT)
        self._passed, self._shaking = 0, False
        self.look_at(background)

    def look_at(self, background: Array) -> None:
        """Take a newer picture of the background."""
        self._pictures = [background, *_halves(background)]
        self._levels: dict[int, _Level] = {}

    def _level(self, k: int) -> _Level:
        if k not in self._levels:
            to_pixels = np.diag([0.5**k, 0.5**k, 1]) @ self._to_pixels
            self._levels[k] = _Level(self._pictures[k], to_pixels)
        return self._levels[k]

    def _roughly(self, frame: Array, transform: Array) -> Array:
        free = warps.FAMILIES["translation"]
        for k, image in list(enumerate(_halves(frame), 1))[::-1]:
            transform = self._level(k).refined(_edges(image), transform, free, 0.1)
            free = warps.FAMILIES["similarity"]
        return transform

    def _correlated(self, edges: Array) -> Array:
        """The shift by phase correlation, which is coarse but reaches further than steps do."""
        shift = opencv().phaseCorrelate(_edges(self._pictures[0]), edges.copy())[0]
        return warps.shift(*np.nan_to_num(shift) / self._to_pixels[0, 0])

    def locate(self, frame: Array, guess: Array | None = None) -> Array | None:
        """The transform from the background's pixels to the frame's, or None if it is at rest.

        A `guess`, such as the last frame's, lets it follow a pan beyond the reach of a search.
        """
        if min(frame.shape) < _COARSEST:
            return None
        level, edges, start = self._level(0), _edges(frame), np.eye(3)
        at_rest, self._passed = level.misfit(edges, None), self._passed + 1
        lazy, self._shaking = self._lazy and not self._shaking, False
        # A camera that has been at rest must show a larger move, and is seldom searched for one.
        gained = math.sqrt(max(at_rest**2 - lazy * _NOTICEABLE**2, 0)) * _GAIN
        unlikely = lazy and self._passed < _PATIENCE and gained < median(self._misfits)
        if unlikely or gained < _STILL / 2:
            return None

        def better(*transforms: Array) -> tuple[float, Array]:
            return min(((level.misfit(edges, x), x) for x in transforms), key=lambda x: x[0])

        best = at_rest
        if guess is not None:
            best, start = better(start, np.linalg.solve(self._to_pixels, guess @ self._to_pixels))
        if best > _NEAR:
            best, start = better(start, self._roughly(frame, start))
        if best > _UNLIKE:
            best, start = better(start, self._roughly(frame, self._correlated(edges)))
        transform = level.refined(edges, start, len(_AFFINE), _STILL)
        reach = np.abs(transform - np.eye(3)).sum(axis=1).max() * self._to_pixels[0, 0]
        misfit, self._passed = level.misfit(edges, transform), 0
        self._misfits.append(min(misfit, at_rest))
        if reach < _STILL or misfit > min(gained, _UNLIKE):
            return None
        self._shaking = True
        return self._to_pixels @ transform @ np.linalg.inv(self._to_pixels)

    @classmethod
    def of(cls, frames: list[Array], lazy: bool) -> Camera:
        """For the background of these grey frames: their median, once they are aligned to it.

        Much shake blurs the plain median, so the frame that is most like it leads. Before a blank
        wall that would align the objects, and so the result must explain the frames better.
        """
        lights = np.array([robust_scale(frame) for frame in frames]) + 0.01
        gains = (np.median(lights) / lights).astype(np.float32)
        frames = [frame * gain for frame, gain in zip(frames, gains, strict=True)]
        camera = cls(plain := np.median(frames, axis=0))
        still = all(camera.locate(frame) is None for frame in frames)
        if still and median(camera._misfits) < _NEAR:
            return cls(plain, lazy)
        picture = min(frames, key=lambda frame: np.abs(_edges(frame - plain)).mean())
        for _ in range(2):
            found = map(cls(picture).locate, frames)
            transforms = np.array([np.eye(3) if x is None else x for x in found])
            # The common frame is where the camera mostly rests.
            transforms = transforms @ np.linalg.inv(np.median(transforms, axis=0))
            pairs = zip(frames, transforms, strict=True)
            aligned = np.array([warps.warped(*pair, plain.shape) for pair in pairs])
            picture = np.median(aligned, axis=0)
        edges = np.abs(_edges(plain)) >= np.median(np.abs(_edges(plain)))
        before, after = (
            robust_scale((x - y)[:, edges])
            for x, y in ((np.array(frames), plain), (aligned, picture))
        )
        return cls(picture if after < _GAIN * before else plain, lazy)


def _halves(image: Array) -> list[Array]:
    images = [image]
    while min(images[-1].shape) >= 2 * _COARSEST:
        images.append(opencv().pyrDown(images[-1]))
    return images[1:]
