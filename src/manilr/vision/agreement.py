"""How well aligned pictures agree: the correlation of the directions of their edges.

Light changes an edge's strength and even its sign, but seldom its direction. The low-rank fit is
no measure of agreement, because it can spend a component on a picture that matches no other.
"""

import numpy as np

from manilr.support.types import Array
from manilr.vision import warps
from manilr.vision.stack import opencv

_AREA = 160**2  # pictures are halved to at most this many pixels, below which noise matters little
_CHANCE = 0.1  # what unrelated pictures can reach, once they are warped to match
_LEAST_SHARE = 0.2  # of the median score


def _directions(image: Array) -> Array:
    """Each gradient with its angle doubled, so that its sign is lost, and its length evened out."""

    def blurred(layer: Array, width: float) -> Array:
        return opencv().GaussianBlur(layer, (0, 0), width)

    down, across = np.gradient(blurred(image, 0.8))
    energy = across**2 + down**2
    scale = energy + 0.5 * blurred(energy, 4) + 0.02 * energy.mean() + 1e-12
    field = np.dstack([(across**2 - down**2) / scale, 2 * across * down / scale])
    return field - blurred(field, 3)  # any two streets have upright edges, but not in one place


def agreement(images: list[Array], known: list[Array], region: Array) -> Array:
    """For each grey image, from 0 to 1, its correlation with a mean of those most like it."""
    from scipy.sparse.csgraph import connected_components

    cv2 = opencv()
    while region.sum() > _AREA and min(warps.box(region)[2:]) >= 32:
        images, known = [cv2.pyrDown(x) for x in images], [mask[::2, ::2] for mask in known]
        region = region[::2, ::2]
    # The rim of what is known is an edge that the scene does not have.
    inside = np.array([cv2.erode(x.astype(np.uint8), None, iterations=2)[region] for x in known])
    inside = np.repeat(inside, 2, axis=1)
    fields = np.array([_directions(image)[region].ravel() for image in images]) * inside
    fields /= np.linalg.norm(fields, axis=1, keepdims=True) + 1e-3
    likeness = fields @ fields.T
    # Pictures that went astray together must not vouch for each other.
    _, groups = connected_components(likeness > _CHANCE, directed=False)
    voters = groups == np.bincount(groups).argmax()
    weights = np.maximum(likeness, 1e-3) ** 2 * (voters if voters.sum() > 1 else 1)
    np.fill_diagonal(weights, 0)
    others = weights @ fields * inside
    scores = np.sum(others * fields, axis=1) / (np.linalg.norm(others, axis=1) + 1e-20)
    return np.clip(scores, 0, 1, dtype=float)


def misaligned(scores: Array) -> Array:
    """Which scores are no better than chance, or far below those of the other pictures."""
    return scores < max(_CHANCE, _LEAST_SHARE * float(np.median(scores)))
