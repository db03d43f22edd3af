"""The common frame of an alignment: its size, the region that counts, and where pictures start."""

from typing import Any

import numpy as np

from manilr.support.types import Array
from manilr.vision import warps

SIDES = range(8, 32767)  # OpenCV addresses a warp's source with 16 bits


def common_shape(sizes: list[tuple[int, ...]], names: list[str]) -> tuple[int, int]:
    """The median height and width."""
    for (height, width), name in zip(sizes, names, strict=True):
        if height not in SIDES or width not in SIDES:
            raise ValueError(
                f"{name} is {width} x {height} pixels, and cannot be aligned: each side must be "
                f"from {SIDES[0]} to {SIDES[-1]}."
            )
    height, width = np.median(sizes, axis=0)
    return int(height), int(width)


def check_region(region: Any, shape: tuple[int, int]) -> Array:
    """`region` as a boolean mask of the frame. It is a box, a pair of slices or a mask."""
    mask, frame = np.zeros(shape, bool), f"the common frame of {shape[1]} x {shape[0]} pixels"
    if region is None:
        return ~mask
    given = np.asarray(region, object if isinstance(region, tuple) else None)
    if given.shape == (2,) and all(isinstance(part, slice) for part in given):
        mask[tuple(given)] = True
    elif given.shape == (4,) and all(np.asarray(part).dtype.kind in "iuf" for part in given):
        x, y, width, height = np.rint(given.astype(float))
        if not (0 <= x < x + width <= shape[1] and 0 <= y < y + height <= shape[0]):
            raise ValueError(
                f"The region of {width:g} x {height:g} pixels at x={x:g}, y={y:g} does not lie "
                f"within {frame}. A box is x, y, width, height."
            )
        mask[int(y) : int(y + height), int(x) : int(x + width)] = True
    elif given.shape == shape and given.dtype.kind in "buif":
        mask = given != 0
        if np.any(given[mask] != given.max()):
            raise ValueError("A region that is a mask must be True or False, not weights.")
    else:
        raise ValueError(
            f"region must be (x, y, width, height), a pair of slices, or a mask of {frame}, "
            f"not {f'an array of shape {given.shape}' if given.ndim > 1 else repr(region)}."
        )
    if min(warps.box(mask)[2:]) < SIDES[0] or mask.sum() < SIDES[0] ** 2:
        raise ValueError(f"region must cover at least {SIDES[0]} x {SIDES[0]} pixels of {frame}.")
    return mask


def check_initial(initial: Any, names: list[str]) -> Array:
    """`initial` as 3 x 3 matrices that end in 1. An affine one may leave out its last row."""
    wanted = f"initial must hold a 3 x 3 or 2 x 3 matrix for each of the {len(names)} pictures"
    try:
        matrices = np.array(initial, float)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, all of one shape.") from None
    if matrices.shape not in ((len(names), 3, 3), (len(names), 2, 3)):
        raise ValueError(f"{wanted}, but has shape {matrices.shape}.")
    transforms = np.tile(np.eye(3), (len(names), 1, 1))
    transforms[:, : matrices.shape[1]] = matrices
    for matrix, name in zip(transforms, names, strict=True):
        finite = np.isfinite(matrix).all() and matrix[2, 2]
        if not finite or abs(np.linalg.det(matrix / matrix[2, 2])) < 1e-8:
            raise ValueError(f"The initial transform of {name} must be finite and invertible.")
    return transforms / transforms[:, 2:, 2:]


def likely_starts(sizes: list[tuple[int, ...]], shape: tuple[int, int], zoom: bool) -> list[Array]:
    """Sets of transforms that put each picture's centre on the frame's, the likeliest first.

    A larger picture may show the same thing larger, or show more around it.
    """

    def start(size: tuple[int, ...], scale: float) -> Array:
        to_centre = warps.shift((size[1] - 1) / 2, (size[0] - 1) / 2)
        from_centre = warps.shift((1 - shape[1]) / 2, (1 - shape[0]) / 2)
        return to_centre @ np.diag([scale, scale, 1]) @ from_centre

    cropped = np.array([start(size, 1) for size in sizes])
    scaled = np.array([start(size, np.prod(np.divide(size, shape)) ** 0.5) for size in sizes])
    return [scaled, cropped] if zoom and len(set(sizes)) > 1 else [cropped]
