"""The picture jobs beside their peer, OpenCV."""

import contextlib
import sys
import tempfile
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from sklearn.metrics import roc_auc_score
from timing import data_folder, in_new_process, main, timed

import manilr
from manilr import vision
from manilr.io.images import exposure_times, list_pictures, read_stack

sys.path.append(str(Path(__file__).parents[1]))
from vision import scenes


def low_rank_pictures():
    """Shang's text removal and Lara's inpainting."""
    damaged, known, text, truth = scenes.text_removal()
    uneven = np.where(text, np.random.default_rng(1).uniform(0, 0.1, text.shape), damaged)
    for name, image in ("black text", damaged), ("text of uneven colour", uneven):
        restored = vision.restore(image, known, robust=True, rank=20)
        auc = roc_auc_score(text[known], np.abs(image - restored)[known])
        print(f"{name}: AUC {auc:.3f}, error {scenes.relative_error(restored, truth):.2g}")
    truth = scenes.cut_to_rank(scenes.photograph(size=(512, 512), grey=True), 40)
    for share in 0.5, 0.3:
        known = np.random.default_rng(0).random(truth.shape) < share
        error = scenes.relative_error(vision.restore(truth * known, known), truth)
        print(f"rank 40, {share:.0%} known: error {error:.1g}")


def faces():
    """Yale B at half size: the distance from the fit to all pixels, and the light in shadows."""
    images = scenes.read_all(data_folder() / "yaleb/yaleB01", "*.pgm")[:, ::2, ::2].astype("f4")
    whole, shadows = vision.restore(images, robust=True), scenes.cast_shadows(images)
    known = np.random.default_rng(0).random(images.shape) > 0.4
    fits = {"all pixels": whole, "40 % missing": vision.restore(images, known, robust=True)}
    fits["0.75 mn measurements"] = faces_from_measurements(images)
    for name, fit in fits.items():
        lift = fit[shadows].mean() / images[shadows].mean()
        print(f"{name}: {scenes.relative_error(fit, whole):.3f}, shadows {lift:.1f} times lighter")


def faces_from_measurements(images):
    matrix = images.reshape(len(images), -1).T
    operator = manilr.observations.random_projection(
        matrix.shape, int(0.75 * matrix.size), random_state=0
    )
    seen = manilr.observe_linear(operator, operator @ matrix.ravel(), shape=matrix.shape)
    penalty = manilr.penalties.Nuclear(len(matrix) ** 0.5)
    result = manilr.decompose(seen, 16, penalty=penalty, tol=1e-3)
    return result.matrix.toarray().T.reshape(images.shape)


def photographs():
    """PSNR in dB and seconds, beside the better of OpenCV's two inpainting methods."""
    for name in "china", "flower":
        photo = scenes.photograph(name)[60:380, 100:420]
        half = np.random.default_rng(0).random(photo.shape[:2]) < 0.5
        hole = np.ones_like(half)
        hole[140:180, 140:180] = False
        for damage, known in (
            ("half", half),
            ("text", ~scenes.text_mask(photo.shape)),
            ("hole", hole),
        ):
            damaged, gaps = photo * known[..., None], np.uint8(~known)
            seconds, ours = timed(partial(vision.restore, damaged, known))
            runs = [timed(partial(cv2.inpaint, damaged, gaps, 3, k)) for k in (0, 1)]
            best, quick = max((scenes.psnr(image, photo), time) for time, image in runs)
            print(
                f"{name}, {damage}: manilr {scenes.psnr(ours, photo):.1f} in {seconds:.1f} s, "
                f"OpenCV {best:.1f} in {quick:.2f} s"
            )


def hdr():
    """Log-radiance error under objects pasted into room, and the time for 6 x 16 megapixels."""
    room, pictures = read_stack(list_pictures([data_folder() / "hdr/room"]))
    times = np.float32(exposure_times(pictures))
    response = cv2.createCalibrateDebevec().process(list(room), times)
    merges = {
        "manilr": lambda x: vision.merge_hdr(x, times[: len(x)]).radiance,
        "Debevec": lambda x: cv2.createMergeDebevec().process(list(x), times[: len(x)], response),
    }
    large = np.array([cv2.resize(image, (4896, 3264)) for image in room[:6]])
    for name, merge in merges.items():
        clean, trials = merge(room), [scenes.pasted(room, seed) for seed in range(5)]
        errors = [scenes.log_error(merge(x), clean, where.any(axis=0)) for x, where in trials]
        print(f"{name}: error {np.mean(errors):.3f}, {timed(partial(merge, large))[0]:.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/large.npy", large)
        code = f"import manilr, numpy; manilr.vision.merge_hdr(numpy.load({path!r}))"
        print(f"manilr's peak memory: {in_new_process(code)[1] / 1e9:.2f} GB")


def hdr_levels():
    """Room with a black level: the share called ghosts, and the change of the log radiance."""
    room, pictures = read_stack(list_pictures([data_folder() / "hdr/room"]))
    times = exposure_times(pictures)
    clean = vision.merge_hdr(room, times)
    print(f"as recorded: {clean.ghosts.mean():.2%}")
    for black, white, dtype in (16, 235, np.uint8), (2048, 16383, np.uint16):
        merged = vision.merge_hdr(
            np.rint(black + (white - black) / 255 * room).astype(dtype), times
        )
        error = scenes.log_error(merged.radiance, clean.radiance)
        print(f"{black} to {white}: {merged.ghosts.mean():.2%}, {error:.3f}")
    picture = vision.merge_hdr(scenes.read_all(data_folder() / "hdr/arch", "*.jpg")).tone_mapped()
    print(f"arch's preview: {np.mean(picture.max(axis=2) == 255):.2%} of the pixels clip")


def _ecc(views, family):
    """Each view against the first, with OpenCV's default stopping rule."""
    motion = cv2.MOTION_HOMOGRAPHY if family == "homography" else cv2.MOTION_AFFINE
    rows, transforms = 3 if family == "homography" else 2, np.array([np.eye(3)] * len(views))
    for view, transform in zip(views[1:], transforms[1:], strict=True):
        start = np.float32(transform[:rows])
        with contextlib.suppress(cv2.error):  # it raises when it diverges
            transform[:rows] = cv2.findTransformECC(views[0], view, start, motion)[1]
    return transforms


def alignment():
    """Corner errors in pixels (median, worst), with a tenth of each view hidden."""
    cases = (16, 200, "affine", 0.05), (16, 200, "homography", 0.05), (16, 1000, "affine", 0.02)
    for count, side, family, reach in cases:
        views, truth = scenes.warped_views(count, side, family, reach)
        print(f"{count} of {side} x {side}, {family}")
        for name, method in ("manilr", lambda *x: vision.align(*x).transforms), ("ECC", _ecc):
            seconds, found = timed(partial(method, views, family))
            errors = scenes.corner_errors(found, truth, side)
            print(f"  {name}: {np.median(errors):.3f}, {errors.max():.3f} in {seconds:.1f} s")


def alignment_rank():
    """Yan's rank 1 beside the default: the mean's gain in sharpness, and what the fit leaves."""
    for name in "dummy", "digits":
        images = scenes.read_all(data_folder() / "alignment" / name, "*.bmp")
        for rank in "auto", 1:
            seconds, result = timed(partial(vision.align, images, rank=rank))
            before, after = (np.var(np.diff(x.mean(axis=0))) for x in (images, result.aligned))
            print(
                f"{name}, rank {rank}: {after / before:.2f} times sharper, scores "
                f"{np.median(result.scores):.2f} and {result.scores.min():.2f}, residual "
                f"{scenes.relative_error(result.low_rank, result.aligned):.3f}, {seconds:.1f} s"
            )


if __name__ == "__main__":
    main(
        low_rank_pictures,
        faces,
        photographs,
        hdr,
        hdr_levels,
        alignment,
        alignment_rank,
    )
