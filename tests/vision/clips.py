"""Videos with a known truth: drawn ones, and changes that any clip can undergo.

A clip is a pair of 8-bit frames and their truth, as `scenes.f_measure` takes it.
"""

import cv2
import numpy as np
from vision.scenes import photograph


def public(folder, name):
    data = np.load(folder / f"video/{name}.npz")
    return data["frames"], data["gt"]


def as_bytes(frames):
    return np.clip(np.rint(frames), 0, 255).astype(np.uint8)


def still(count=160, size=(128, 96), name="china", grey=True):
    """An empty scene, as floats."""
    return np.array([photograph(name, size, grey) * np.float32(0.7) + 20] * count)


def _ripples(shape, length, period, seed):
    """A field of unit spread that is smooth over `length` pixels and `period` frames."""
    rng, (count, height, width) = np.random.default_rng(seed), shape[:3]
    coarse = rng.normal(size=(count // period + 2, height // length + 2, width // length + 2))
    keys = np.array([cv2.resize(x, (width, height), interpolation=cv2.INTER_CUBIC) for x in coarse])
    whole, part = np.divmod(np.arange(count), period)
    turn = (np.pi / 2 * part / period)[:, None, None]
    return np.float32(np.cos(turn) * keys[whole] + np.sin(turn) * keys[whole + 1])


def windy(frames, reach=1.5):
    """The left half sways by about `reach` pixels, in gusts."""
    y, x = np.indices(frames.shape[1:3], np.float32)
    gusts = reach * (1 + 0.6 * np.sin(np.arange(len(frames), dtype="f4") / 17))[:, None, None]
    dx, dy = (gusts * _ripples(frames.shape, 12, 5, seed) * (x < x.mean()) for seed in (1, 2))
    moves = zip(frames, x + dx, y + dy, strict=True)
    return np.array(
        [cv2.remap(*move, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT) for move in moves]
    )


def watery(frames, spread=18):
    """The lower half glitters."""
    waves = spread * _ripples(frames.shape, 3, 3, 3)
    waves[:, : frames.shape[1] // 2] = 0
    return frames + waves.reshape(*waves.shape, *[1] * (frames.ndim - 3))


def crossed(frames, objects=3, radius=9, speed=1.5, noise=2, seed=0):
    """The clip in which textured discs, dark and light, keep crossing these frames."""
    rng, (count, height, width) = np.random.default_rng(seed), frames.shape[:3]
    frames, truth = frames.astype(np.float32), np.zeros(frames.shape[:3], bool)
    y, x = np.indices((height, width))
    for k in range(objects):
        row, start, pace = (
            rng.uniform(0.1, 0.9) * height,
            rng.random(),
            speed * rng.uniform(0.7, 1.3),
        )
        span, shade = width + 4 * radius, (235, 15)[k % 2]
        for time in range(count):
            across = x - ((start * span + (-1) ** (k // 2) * pace * time) % span - 2 * radius)
            disc = np.hypot(across, y - row) < radius
            paint = shade + 15 * np.sin(across[disc] / 2) * np.cos(y[disc] / 3)
            frames[time][disc] = paint.reshape(-1, *[1] * (frames.ndim - 3))
            truth[time] |= disc
    return as_bytes(frames + noise * rng.standard_normal(frames.shape, np.float32)), truth


def lit(clip, gains):
    """Each frame times its gain, which may be a picture. Bright parts saturate."""
    frames, truth = clip
    gains = np.float32(gains).reshape(*np.shape(gains), *[1] * (frames.ndim - np.ndim(gains)))
    return as_bytes(frames * gains), truth


def drifting(clip):
    return lit(clip, 1 + 0.3 * np.sin(np.arange(len(clip[0])) / 40))


def moved(clip, shifts, degrees, margin):
    """The view of a camera that moves so, less a `margin` that hides the edges."""
    height, width = clip[0].shape[1:3]
    size, views = (width - 2 * margin, height - 2 * margin), ([], [])
    for frame, labels, shift, angle in zip(*clip, shifts, degrees, strict=True):
        matrix = cv2.getRotationMatrix2D((width / 2, height / 2), angle, 1)
        matrix[:, 2] += shift - margin
        views[0].append(cv2.warpAffine(frame, matrix, size, borderMode=cv2.BORDER_REFLECT))
        views[1].append(cv2.warpAffine(np.uint8(labels), matrix, size, flags=cv2.INTER_NEAREST))
    return np.array(views[0]), np.array(views[1], clip[1].dtype)


def shaken(clip, reach=3, degrees=0.5):
    rng, count = np.random.default_rng(0), len(clip[0])
    shifts, angles = rng.uniform(-reach, reach, (count, 2)), rng.uniform(-degrees, degrees, count)
    return moved(clip, shifts, angles, int(reach) + 2)
