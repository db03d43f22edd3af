"""Draw the pictures of docs/pictures.md, from sources whose terms allow that."""

import sys
from pathlib import Path

import cv2
import numpy as np
from PIL import Image
from timing import data_folder, main

from manilr import vision
from manilr.io.video import Footage
from manilr.vision.stack import as_type

sys.path.append(str(Path(__file__).parents[1]))
from vision import scenes


def _save(name, *rows):
    def tile(image):
        image = as_type(255.0 * image if image.dtype == bool else image, np.uint8)
        colour = np.broadcast_to(np.atleast_3d(image), (*image.shape[:2], 3))
        return np.pad(colour, ((2, 2), (2, 2), (0, 0)), constant_values=255)

    strips = [np.hstack([tile(image) for image in row]) for row in rows]
    sizes = [(900, 900 * len(strip) // strip.shape[1]) for strip in strips]
    sheet = [Image.fromarray(strip).resize(size) for strip, size in zip(strips, sizes, strict=True)]
    path = Path(__file__).parents[2] / f"docs/images/pictures-{name}.jpg"
    Image.fromarray(np.vstack(sheet)).save(path, quality=82)


def background():
    """Frames, their backgrounds and their foregrounds."""
    footage = Footage(data_folder() / "video/car-detection.mp4")
    frames = np.array([cv2.pyrDown(frame) for frame in footage])
    parts = vision.separate_background(frames)
    rows = (
        [frames[k], parts.background[k], frames[k] * parts.mask[k, ..., None]] for k in (80, 205)
    )
    _save("background", *rows)


def restore():
    """Half the pixels missing, and text with no mask."""
    china, flower = (
        scenes.photograph()[70:290, 100:320],
        scenes.photograph("flower")[110:330, 200:420],
    )
    known = np.random.default_rng(0).random(china.shape[:2]) < 0.5
    written = flower * ~scenes.text_mask(flower.shape)[..., None]
    filled, cleaned = vision.restore(china, known), vision.restore(written, robust=True)
    _save("restore", [china * known[..., None], filled, written, cleaned])


def hdr():
    """Exposures with pasted objects, the ghosts found, and the merge."""
    times = 3.0 ** np.arange(-2, 3)
    images, _ = scenes.pasted(scenes.exposures(times, (480, 320))[0])
    merged = vision.merge_hdr(images, times)
    fused = 255 * cv2.createMergeMertens().process(list(images))
    _save("hdr", images, merged.ghosts, [fused, merged.tone_mapped()])


def align():
    """Views, the aligned views, their low-rank part and their outliers."""
    views, _ = scenes.warped_views(10, 150, reach=0.08, grey=False)
    result = vision.align(views)
    layers = views, result.aligned, result.low_rank, np.abs(result.outliers)
    _save("align", *([*layer[:6], layer.mean(axis=0)] for layer in layers))


if __name__ == "__main__":
    main(background, restore, hdr, align)
