"""Batch alignment: pictures of one thing have low rank once each is warped the right way."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from manilr.kernels.threads import using_threads
from manilr.support.checks import check_memory, warn
from manilr.support.types import Array
from manilr.vision import framing, masks, warps
from manilr.vision.agreement import agreement, misaligned
from manilr.vision.registration import register
from manilr.vision.stack import check_most, check_stack, padded, spread
from manilr.vision.subspace import PROBES, best_mixes, robust_fit

_MOST_NAMED = 10


@dataclass(frozen=True, eq=False)
class Alignment:
    """What `align` returns. Pictures are floats in the images' units.

    The common frame has the images' size, or their median height and width if they differ.

    Attributes
    ----------
    aligned : array
        The images in the common frame. Where one does not reach, `low_rank` fills in.
    low_rank : array
        What the aligned images have in common, each in its own light.
    outliers : array
        ``aligned - low_rank``: occlusions, and whatever else is an image's own.
    transforms : array of shape (n, 3, 3)
        Each takes the common frame's ``(x, y, 1)`` to its image's, in pixels.
    scores : array of shape (n,)
        From 0 to 1: how well each aligned image's edges agree with the others', within the region.
    """

    aligned: Array
    low_rank: Array
    outliers: Array
    transforms: Array
    scores: Array = field(default_factory=lambda: np.empty(0))


def _attempts(
    greys: list[Array], starts: list[Array], region: Array, family: str, rank: int
) -> Iterator[tuple[Array, Array]]:
    """Transforms and their scores: those reached from each set of `starts`, and that set itself.

    A few pictures in very different light can pull each other away from a good start.
    """
    # Pictures are compared on a canvas that holds the region, and room for it to move.
    x, y, width, height = warps.box(region)
    margin = max(width, height) // 4
    left, top = max(x - margin, 0), max(y - margin, 0)
    region = region[top : y + height + margin, left : x + width + margin]
    to_frame, to_canvas = warps.shift(left, top), warps.shift(-left, -top)

    def on_canvas(transforms: Array) -> tuple[list[Array], list[Array]]:
        pairs = list(zip(greys, transforms @ to_frame, strict=True))
        return (
            [warps.warped(grey, matrix, region.shape) for grey, matrix in pairs],
            [warps.warped(np.ones(g.shape, bool), matrix, region.shape) for g, matrix in pairs],
        )

    for start in starts:
        images, known = on_canvas(start)
        found = start @ to_frame @ register(images, family, rank, region, known) @ to_canvas
        del images, known
        for transforms in found / found[:, 2:, 2:], start:
            yield transforms, agreement(*on_canvas(transforms), region)


def _best(attempts: Iterator[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The attempt with the highest scores, of those up to the first that aligns every picture."""
    tried = []
    for transforms, scores in attempts:
        tried.append((transforms, scores))
        if not misaligned(scores).any():
            break
    # A later attempt must be clearly better, since a score is blind to fractions of a pixel.
    top = max(scores.mean() for _, scores in tried)
    return next(attempt for attempt in tried if attempt[1].mean() >= top - 0.02)


def _warn_if_misaligned(scores: Array, names: list[str]) -> None:
    lost = np.flatnonzero(misaligned(scores))
    if len(lost):
        listed = ", ".join(f"{names[k]} (score {scores[k]:.2f})" for k in lost[:_MOST_NAMED])
        more = f" and {len(lost) - _MOST_NAMED} more" if len(lost) > _MOST_NAMED else ""
        warn(
            f"Could not align {listed}{more} with the other pictures. Give initial transforms "
            "if a picture starts far off, or leave it out if it shows something else."
        )


def align_named(
    images: Any, names: list[str] | None, family: str, rank: int | str, region: Any, initial: Any
) -> Alignment:
    """`align`, with `names` for the pictures in its messages."""
    if not isinstance(family, str) or family not in warps.FAMILIES:
        raise ValueError(f"transform must be one of {tuple(warps.FAMILIES)}, not {family!r}.")
    most = check_most(rank)
    images, sizes = padded(images)
    stack = check_stack(images, "images")
    count, channels = len(stack), stack.pixels.shape[3]
    names = names or [f"images[{k}]" for k in range(count)]
    sizes = sizes or [stack.pixels.shape[1:3]] * count
    shape = framing.common_shape(sizes, names)
    region = framing.check_region(region, shape)
    if initial is None:
        starts = framing.likely_starts(sizes, shape, zoom=family != "translation")
    else:
        starts = [framing.check_initial(initial, names)]
    check_memory(24 * stack.pixels.size, f"Aligning {count} such pictures", "Use fewer or smaller.")
    pictures, known = [], []
    for k, (height, width) in enumerate(sizes):
        one, own = stack[k : k + 1], np.s_[0, :height, :width]
        picture = np.ascontiguousarray(one.scaled(stack.peak)[own])
        known.append(np.broadcast_to(True, picture.shape) if one.known is None else one.known[own])
        pictures.append(picture if one.known is None else masks.interpolated(picture, known[k]))
    with using_threads():
        greys = [masks.over_channels(np.add, picture) / channels for picture in pictures]
        transforms, scores = _best(
            _attempts(greys, starts, region, family, most or min(count // 5, 4))
        )
        del greys
        values = np.empty((count, shape[0] * shape[1] * channels), np.float32)
        seen = np.empty(values.shape, bool)
        for k, matrix in enumerate(transforms):
            values[k] = warps.warped(pictures.pop(0), matrix, shape).ravel()
            seen[k] = warps.warped(np.ascontiguousarray(known[k]), matrix, shape).ravel()
        probes = spread(values.shape[1], PROBES)
        mixes = best_mixes(values[:, probes], seen[:, probes], most)
        low_rank = np.dot(mixes, robust_fit(mixes, values, seen))
    _warn_if_misaligned(scores, names)
    np.copyto(values, low_rank, where=~seen)
    layout = (count, *shape, *stack.shape[3:])
    aligned, low_rank = (
        np.multiply(part, stack.peak, dtype=stack.float_type).reshape(layout)
        for part in (values, low_rank)
    )
    return Alignment(aligned, low_rank, aligned - low_rank, transforms, scores)


def align(
    images: Any,
    transform: str = "affine",
    *,
    rank: int | str = "auto",
    region: Any = None,
    initial: Any = None,
) -> Alignment:
    """Warp pictures of one thing into a common frame, despite occlusions and changes of light.

    A warning names each picture that could not be aligned.

    Parameters
    ----------
    images : array of images x height x width, with optional channels, or a list of images
        They may differ in size, and should start within about a tenth of it of each other. NaN is
        a missing pixel.
    transform : {"translation", "similarity", "affine", "homography"}, default "affine"
    rank : int or "auto"
        The most basis images in `low_rank`.
    region : (x, y, width, height), a pair of slices for rows and columns, or a boolean mask
        The part of the common frame to align, such as a face. By default, all of it.
    initial : array of shape (n, 3, 3) or (n, 2, 3), optional
        Transforms to start from, in the form of `Alignment.transforms`. They fix the common frame,
        and `transform` corrects them. By default the pictures start with their centres together.

    Examples
    --------
    >>> y, x = np.mgrid[:48, :48]
    >>> images = [np.exp(-((x - 24 - shift) ** 2 + (y - 24) ** 2) / 50) for shift in (-3, 0, 3)]
    >>> np.rint(align(images, "translation").transforms[:, 0, 2]).astype(int)
    array([-3,  0,  3])
    """
    return align_named(images, None, transform, rank, region, initial)
