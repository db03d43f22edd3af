"""The transforms that make a stack low-rank, by repeated linearisation from coarse to fine.

Each turn warps the images, fits a robust low-rank model, and moves each image towards the model by
a Gauss-Newton step that gives outliers no weight:

    image(transform) + Jacobian @ step = basis @ mix + outliers
"""

from __future__ import annotations

import numpy as np

from manilr.support.summary import robust_scale
from manilr.support.types import Array
from manilr.vision import warps
from manilr.vision.stack import opencv, spread
from manilr.vision.subspace import NOISE, inlier_weights, robust_fit, robust_mixes

_COARSEST = 20  # pixels on the shorter side
_RUN = 12  # a large level is sampled in squares of this side, which is enough for gradients
_CELLS = 600_000  # sampled pixels, over all images
_TURNS = 15


def _runs(size: int, most: int) -> tuple[Array, Array]:
    """About `most` positions along a side, and which of them have both neighbours."""
    positions = np.arange(size)
    if size > most:
        starts = np.linspace(0, size - _RUN, most // _RUN).astype(int)
        positions = (starts[:, None] + np.arange(_RUN)).ravel()
    return positions, np.pad(positions[2:] - positions[:-2] == 2, 1)


def _detail(image: Array, blur: float) -> Array:
    """The image's local contrast, which shading and shadows change far less than its levels."""
    cv2 = opencv()
    smooth = cv2.GaussianBlur(image, (0, 0), blur)
    detail = smooth - cv2.GaussianBlur(image, (0, 0), 3 * blur)
    contrast = cv2.GaussianBlur(np.abs(detail), (0, 0), 5 * blur)
    return detail / (contrast + 0.5 * contrast.mean() + 1e-6) * 0.2


class _Level:
    """The images at one resolution, and the points of the common frame that are compared."""

    def __init__(
        self,
        images: list[Array],
        to_pixels: Array,
        blur: float,
        region: Array,
        known: list[Array] | None,
    ) -> None:
        self.images, self.known = [_detail(image, blur) for image in images], known
        self.to_pixels, self.size = to_pixels, np.array(images[0].shape)[::-1, None]
        most = max(int((_CELLS / len(images)) ** 0.5), 5 * _RUN)
        left, top, width, height = warps.box(region)
        (ys, inner_y), (xs, inner_x) = _runs(height, most), _runs(width, most)
        ys, xs = ys + top, xs + left
        self.grid, self.inner = (len(ys), len(xs)), np.outer(inner_y, inner_x).ravel()
        self.region = region[np.ix_(ys, xs)].ravel()
        pixels = np.reshape([*np.meshgrid(xs, ys), np.ones(self.grid)], (3, -1))
        self.points = np.linalg.solve(to_pixels, pixels)
        self.velocities = warps.velocities(self.points.astype(np.float32)) * float(to_pixels[0, 0])

    def sample(self, k: int, transform: Array) -> tuple[Array, Array]:
        """Image `k` at the points, and which of them fall inside both it and the region."""
        cv2, at = opencv(), warps.moved(self.to_pixels @ transform, self.points)
        x, y = at.astype(np.float32).reshape(2, *self.grid)
        values = cv2.remap(self.images[k], x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        # Blurring has mixed the outermost pixels with made-up ones.
        inside = np.all((at >= 1) & (at <= self.size - 2), axis=0) & self.region
        if self.known is not None:
            inside &= cv2.remap(self.known[k], x, y, cv2.INTER_NEAREST).ravel() > 0
        return values.ravel(), inside

    def gradient(self, values: Array) -> Array:
        return np.reshape(np.gradient(values.reshape(self.grid))[::-1], (2, -1))


def _pyramid(
    images: list[Array], region: Array | None = None, known: list[Array] | None = None
) -> list[_Level]:
    """Levels from the coarsest to the finest."""
    cv2, region = opencv(), np.ones(images[0].shape, bool) if region is None else region
    left, top, width, height = warps.box(region)
    to_pixels, levels = warps.shift(left, top) @ warps.to_pixels(height, width), []
    known = None if known is None or all(mask.all() for mask in known) else known
    while True:
        inner = known and [cv2.erode(mask.astype(np.uint8), None) for mask in known]
        levels.append(_Level(images, to_pixels, 0.8, region, inner))
        if min(warps.box(region[::2, ::2])[2:]) < _COARSEST:
            return [_Level(images, to_pixels, 1.5, region, inner), *reversed(levels)]
        images, to_pixels = [cv2.pyrDown(x) for x in images], np.diag([0.5, 0.5, 1]) @ to_pixels
        region, known = region[::2, ::2], known and [mask[::2, ::2] for mask in known]


def _step(
    level: _Level, values: Array, inside: Array, basis: Array, mix: Array, offset: Array
) -> Array:
    """The mix of generators that takes one image towards its model. `offset` is its mix so far."""
    free = len(offset)
    model, usable = mix @ basis, inside & level.inner
    gradient = level.gradient(model)  # the image's own would include the edges of its outliers
    jacobian = np.einsum("gap,ap->gp", level.velocities[:free], gradient)[:, usable]
    steepness, residuals = np.hypot(*gradient)[usable], (model - values)[usable]
    if len(residuals) < 4 * free or not steepness.any():
        return -offset / 2
    # Plain areas match however the images lie, so the scale of the misfit is read on the edges.
    width = 3 * robust_scale(residuals[steepness >= steepness.mean()]) + NOISE
    design = np.vstack([jacobian, basis[:, usable]])
    weighted = design * inlier_weights(residuals, width)
    gram = (weighted @ design.T).astype(np.float64)
    damping = 1e-6 * np.diag(gram) + 1e-12
    damping[:free] += 1e-4 * np.trace(gram[:2, :2])  # stripes say nothing along themselves
    # An image that fits badly wherever it lies is held near its start, and cannot run away.
    hold, pull = width**2 * np.count_nonzero(steepness >= steepness.mean()), weighted @ residuals
    damping[:free] += hold
    pull[:free] -= hold * offset
    step = np.linalg.solve(gram + np.diag(damping), pull)[:free]
    reach = np.abs(step).sum() * level.to_pixels[0, 0]
    return step / max(reach / 2, 1)  # the linearisation holds for a pixel or two


def _refined(
    level: _Level, transforms: Array, free: int, rank: int = 1, settled: float = 0.05
) -> Array:
    """`transforms` after as many turns on one level as they need to move under `settled` pixels."""
    for _ in range(_TURNS):
        samples = [level.sample(k, transform) for k, transform in enumerate(transforms)]
        values, inside = map(np.array, zip(*samples, strict=True))
        probes = spread(values.shape[1], 2000)
        mixes = robust_mixes(values[:, probes], inside[:, probes], rank)
        basis = robust_fit(mixes, values, inside, 5 * NOISE)
        generators = warps.GENERATORS[:free]
        offsets = np.tensordot(transforms - np.eye(3), generators, ([1, 2], [1, 2]))
        offsets /= np.sum(generators**2, axis=(1, 2))
        steps = [
            _step(level, values[k], inside[k], basis, mixes[k], offsets[k])
            for k in range(len(values))
        ]
        before = transforms
        changes = np.tensordot(steps, generators, 1)
        transforms = warps.centred(transforms @ (np.eye(3) + changes))
        moves = np.abs(transforms - before).sum(axis=2).max(axis=1) * level.to_pixels[0, 0]
        if np.quantile(moves, 0.9) < settled:
            break
    return transforms


def register(
    images: list[Array],
    family: str,
    rank: int,
    region: Array | None = None,
    known: list[Array] | None = None,
) -> Array:
    """For grey float32 images, the transforms from the common frame's pixels to each one's.

    Boolean masks may limit the comparison: `region` in the common frame, and `known` in each image.
    """
    free, transforms = warps.FAMILIES[family], np.tile(np.eye(3), (len(images), 1, 1))
    first, *levels = _pyramid(images, region, known)
    # Few parameters and rank 1 come first: a richer model would absorb the misalignment.
    for count in sorted({2, min(free, 4)}):
        transforms = _refined(first, transforms, count)
    for level in levels:
        transforms = _refined(
            level, transforms, free, settled=0.015 if level is levels[-1] else 0.05
        )
    if rank > 1:
        transforms = _refined(levels[-1], transforms, free, rank)
    to_pixels = levels[-1].to_pixels
    transforms = to_pixels @ transforms @ np.linalg.inv(to_pixels)
    return transforms / transforms[:, 2:, 2:]
