"""Plane transforms as 3 x 3 matrices on (x, y, 1), and the families that alignment searches."""

import numpy as np

from manilr.support.types import Array
from manilr.vision.stack import opencv


def _generator(*cells: tuple[int, int, int]) -> Array:
    matrix = np.zeros((3, 3))
    for row, column, value in cells:
        matrix[row, column] = value
    return matrix


# A small transform is the identity plus a mix of these. Each family takes the first few.
GENERATORS = np.array(
    [
        _generator((0, 2, 1)),
        _generator((1, 2, 1)),
        _generator((0, 1, -1), (1, 0, 1)),
        _generator((0, 0, 1), (1, 1, 1)),
        _generator((0, 0, 1), (1, 1, -1)),
        _generator((0, 1, 1), (1, 0, 1)),
        _generator((2, 0, 1)),
        _generator((2, 1, 1)),
    ]
)
FAMILIES = {"translation": 2, "similarity": 4, "affine": 6, "homography": 8}


def to_pixels(height: int, width: int) -> Array:
    """From centred coordinates, in which the longer side spans -1 to 1, to pixels."""
    half = max(height, width) / 2
    return np.array([[half, 0, (width - 1) / 2], [0, half, (height - 1) / 2], [0, 0, 1]])


def moved(transform: Array, points: Array) -> Array:
    """Where `transform` takes the columns of `points`, as rows of x and y."""
    images = transform @ points
    return images[..., :2, :] / images[..., 2:, :]


def shift(x: float, y: float) -> Array:
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1]], float)


def warped(image: Array, transform: Array, shape: tuple[int, ...]) -> Array:
    """`image` in a frame of that height and width, whose pixels `transform` takes to its own.

    Beyond its edge, a picture repeats its outermost pixels and a boolean mask is False.
    """
    cv2, size, shape = opencv(), (shape[1], shape[0]), (*shape[:2], *image.shape[2:])
    if image.dtype == bool:
        flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        mask = cv2.warpPerspective(image.view(np.uint8), transform, size, flags=flags)
        return mask.view(bool).reshape(shape)
    area = abs(np.linalg.det(transform / transform[2, 2]))
    if area > 2:  # pixels would be skipped, and fine patterns would alias
        image = cv2.GaussianBlur(image, (0, 0), 0.4 * (area - 1) ** 0.5)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    result = cv2.warpPerspective(
        image, transform, size, flags=flags, borderMode=cv2.BORDER_REPLICATE
    )
    return result.reshape(shape)


def box(mask: Array) -> tuple[int, int, int, int]:
    """The x, y, width and height of the smallest rectangle around a boolean mask."""
    return opencv().boundingRect(np.ascontiguousarray(mask).view(np.uint8))


def velocities(points: Array) -> Array:
    """How each generator moves each point: generators x 2 x points."""
    pushed = GENERATORS.astype(points.dtype) @ points
    return pushed[:, :2] - pushed[:, 2:] * points[:2]


def centred(transforms: Array) -> Array:
    """The same alignment, in the frame where the transforms average to the identity.

    Any transform common to all images leaves them aligned. Unless it is fixed, the frame drifts,
    or shrinks onto a patch so plain that it has rank 1 anyway.
    """
    transforms = transforms / transforms[:, 2:, 2:]
    transforms = transforms @ np.linalg.inv(transforms.mean(axis=0))
    return transforms / transforms[:, 2:, 2:]
