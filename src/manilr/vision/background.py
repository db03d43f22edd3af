"""Background separation: a video of one view is low-rank, apart from what moves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from manilr.support.checks import check_memory
from manilr.support.types import Array
from manilr.vision.frames import Settings
from manilr.vision.scene import Scene, batches, sample_size
from manilr.vision.stack import check_stack, spread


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


def separate_background(
    frames: Any,
    mask: Any = None,
    *,
    rank: int | str = "auto",
    sensitivity: float = 1.0,
    stabilise: bool | str = "auto",
) -> Separation:
    """Split a video of one view into its background and what moves.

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
    stabilise : bool or "auto"
        Whether to allow for a shaking camera. True searches every frame for a move, and "auto"
        those whose edges fit worse than usual. Results are always in each frame's own coordinates.

    Examples
    --------
    >>> frames = np.tile(np.linspace(50, 150, 40), (30, 30, 1))
    >>> for k, frame in enumerate(frames):
    ...     frame[10:18, k : k + 8] = 255
    >>> parts = separate_background(frames)
    >>> bool(parts.mask[0, 14, 4]), round(parts.background[0, 14, 0])
    (True, 50)
    """
    settings = Settings.of(rank, sensitivity, stabilise)
    stack = check_stack(frames, "frames", mask=mask)
    shape, dtype = stack.pixels.shape, np.dtype(stack.float_type)
    check_memory(
        stack.pixels.size * 2 * dtype.itemsize,
        f"Separating frames of shape {stack.shape}",
        "The command `manilr background` streams a video of any length.",
    )
    sample = stack[spread(len(stack), sample_size(shape[1:]))]
    background, moving = np.empty(shape, dtype), np.empty(shape[:3], bool)
    scene = Scene(sample, settings)
    for batch in batches(len(stack), shape[1:]):
        background[batch], moving[batch] = scene.separate(stack[batch])
    foreground = np.subtract(stack.pixels, background, dtype=dtype)
    if stack.known is not None:
        foreground[~stack.known] = 0
    given = stack.shape
    return Separation(background.reshape(given), foreground.reshape(given), moving, scene.rank)
