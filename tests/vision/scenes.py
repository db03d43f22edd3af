"""Pictures with a known truth, and the scores for them. The tests and benchmarks share these."""

import cv2
import numpy as np
from PIL import Image
from sklearn.datasets import load_sample_image


def photograph(name="china", size=None, grey=False):
    image = load_sample_image(f"{name}.jpg")
    image = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) if grey else image.copy()
    return image if size is None else np.array(Image.fromarray(image).resize(size, Image.BICUBIC))


def read_all(folder, pattern):
    return np.array([Image.open(path) for path in sorted(folder.glob(pattern))])


def f_measure(mask, truth):
    """`truth` is boolean, or changedetection.net's labels: 255 is an object and 170 unknown."""
    if truth.dtype != bool:
        mask, truth = mask & (truth != 170), truth == 255
    return 2 * np.sum(mask & truth) / (mask.sum() + truth.sum())


def psnr(image, truth):
    return 10 * np.log10(255**2 / np.mean((image - truth.astype(float)) ** 2))


def relative_error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def traffic(count=40, size=(96, 64), grey=False, seed=0):
    """Frames in which a textured block crosses a photograph: those, its mask and the photograph."""
    rng, scene = np.random.default_rng(seed), photograph("flower", size, grey) * 0.5 + 20
    frames, truth = np.array([scene] * count), np.zeros((count, *size[::-1]), bool)
    for k in range(count):
        left = k * (size[0] - 14) // count
        truth[k, 20:36, left : left + 14] = True
    frames[truth] = rng.uniform(190, 230, frames[truth].shape)
    return np.rint(frames + rng.normal(0, 1.5, frames.shape)).astype(np.uint8), truth, scene


def cut_to_rank(image, rank):
    u, values, vt = np.linalg.svd(image.astype(float), full_matrices=False)
    return u[:, :rank] * values[:rank] @ vt[:rank]


def text_mask(shape, share=0.1, scale=0.7, thickness=2):
    """Lines of text, as close together as covers `share` of the pixels."""
    words = "Low rank matrices hide behind every picture that we quickly judge " * 9
    for gap in range(shape[0], 5, -1):
        mask = np.zeros(shape[:2], np.uint8)
        for line, y in enumerate(range(gap // 2 + 8, shape[0], gap)):
            cv2.putText(mask, words[11 * line % 66 :], (2, y), 0, scale, 255, thickness)
        if np.mean(mask > 127) >= share:
            break
    return mask > 127


def text_removal(seed=0):
    """Shang and others' experiment: the damaged picture, what is known, the text and the truth."""
    truth = cut_to_rank(photograph(grey=True)[100:356, 100:322] / 255, 10)
    text, known = text_mask(truth.shape), np.random.default_rng(seed).random(truth.shape) >= 0.3
    return np.where(text | ~known, 0, truth), known, text, truth


def exposures(times, size=(160, 107), seed=0):
    """8-bit pictures through an S-shaped response, and the radiance behind them."""
    rng = np.random.default_rng(seed)
    radiance = (photograph("china", size) / 255 + 0.1) ** 2.2 * np.geomspace(0.2, 8, size[0])[
        :, None
    ]
    levels = np.minimum(np.multiply.outer(times, radiance), 1) ** (1 / 2.2)
    levels = 255 * (levels - 0.06 * np.sin(2 * np.pi * levels)) + rng.normal(0, 1, levels.shape)
    return np.clip(np.rint(levels), 0, 255).astype(np.uint8), radiance


def pasted(images, seed=0):
    """Each image with a piece of another photograph in a place of its own, and those places."""
    rng, images = np.random.default_rng(seed), images.copy()
    count, height, width = images.shape[:3]
    source, where = photograph("flower", (width, height)), np.zeros(images.shape[:3], bool)
    h, w = height // 6, width // 8
    for k, cell in enumerate(rng.permutation(12)[:count]):
        y, x = cell // 4 * (height // 3) + h // 2, cell % 4 * (width // 4) + w // 2
        top, left = rng.integers(height // 4, height // 2), rng.integers(width // 3, width // 2)
        images[k, y : y + h, x : x + w] = source[top : top + h, left : left + w]
        where[k, y : y + h, x : x + w] = True
    return images, where


def log_error(radiance, truth, where=...):
    """The RMS error of the log radiance, after removing a common factor."""
    errors = np.log(np.maximum(radiance, 1e-12) / np.maximum(truth, 1e-12))
    return np.sqrt(np.mean((errors - np.median(errors))[where] ** 2))


def corners(side):
    return np.array([[0, 0], [side - 1, 0], [side - 1, side - 1], [0, side - 1]], np.float32)


def random_warp(family, side, reach, rng):
    """A transform of the family that moves the corners by up to about `reach` of the side."""
    moves = rng.uniform(-reach, reach, (4, 2)) * side
    if family == "homography":
        return cv2.getPerspectiveTransform(corners(side), np.float32(corners(side) + moves))
    (a, b), (c, d) = moves[1:3] / side
    linear = {"translation": [[0, 0], [0, 0]], "similarity": [[a, -b], [b, a]]}
    linear = np.array(linear.get(family, [[a, b], [c, d]]))
    shift = moves[0] - linear.sum(axis=1) * side / 2
    return np.eye(3) + np.vstack([np.column_stack([linear, shift]), np.zeros(3)])


def warped_views(count, side, family="affine", reach=0.05, name="china", grey=True, seed=0):
    """Views of a photograph with a tenth of each hidden, and the transform to each."""
    rng, margin, block = np.random.default_rng(seed), side // 4, round(side * 0.1**0.5)
    scene = photograph(name, (side + 2 * margin,) * 2, grey)
    cover = photograph("flower" if name == "china" else "china", (2 * side,) * 2, grey)
    transforms = np.array([random_warp(family, side, reach, rng) for _ in range(count)])
    crop = np.array([[1, 0, -margin], [0, 1, -margin], [0, 0, 1]])
    views = np.array([cv2.warpPerspective(scene, t @ crop, (side, side)) for t in transforms])
    for view in views:
        (y, x), (top, left) = rng.integers(side - block, size=2), rng.integers(side, size=2)
        view[y : y + block, x : x + block] = cover[top : top + block, left : left + block]
    return views, transforms


def turning_faces(count=6, side=128, seed=0):
    """A round patch that moves before a still background: the views, and its transforms."""
    rng, scene = np.random.default_rng(seed), photograph(size=(side, side), grey=True)
    face = cv2.resize(
        photograph("flower", grey=True)[110:330, 200:420], (side, side), None, 0, 0, 3
    )
    outline = cv2.circle(np.zeros_like(scene), (side // 2,) * 2, side // 4, 1, -1)
    transforms = np.array([random_warp("similarity", side, 0.04, rng) for _ in range(count)])
    layers = (
        [cv2.warpPerspective(x, t, (side, side)) for t in transforms] for x in (outline, face)
    )
    return np.where(*layers, scene), transforms


def corner_errors(found, truth, side):
    """Images x corners, in pixels, after removing the one transform common to all."""
    common = np.linalg.inv(found) @ truth
    common = np.median(common / common[:, 2:, 2:], axis=0)
    points = corners(side)[None].astype(float)
    ours, theirs = (
        [cv2.perspectiveTransform(points, t)[0] for t in ts] for ts in (found @ common, truth)
    )
    return np.linalg.norm(np.subtract(ours, theirs), axis=2)


def cast_shadows(faces):
    """In the better lit half of the faces, the pixels under a third as bright as is usual there."""
    brightness = faces.mean(axis=(1, 2), keepdims=True)
    lit, relative = brightness > np.median(brightness), faces / brightness
    return lit & (relative < np.median(relative[lit.ravel()], axis=0) / 3)
