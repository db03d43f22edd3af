"""Background separation beside its peers: OpenCV's MOG2 and KNN, and pyrpca."""

import sys
import tempfile
from functools import partial
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
from timing import data_folder, in_new_process, main, timed

from manilr.io.video import Footage, writing_video
from manilr.vision import BackgroundTracker, objects, separate_background

sys.path.append(str(Path(__file__).parents[1]))
from vision import clips
from vision.scenes import f_measure

PEERS = {"MOG2": cv2.createBackgroundSubtractorMOG2, "KNN": cv2.createBackgroundSubtractorKNN}
SETTLING = 100  # frames


def _cleaned(found):
    """manilr's own closing, filling of holes and median filter."""
    return (
        np.array([objects.tidied(objects.closed(np.uint8(x), x.shape), x.shape) for x in found]) > 0
    )


def _by_peer(create, frames, truth):
    """After a warm-up pass. Specks are first removed by the median filter that suits it best."""
    peer = create(detectShadows=False)
    found = [peer.apply(frame) for frame in [*frames, *frames]][len(frames) :]
    return max(
        f_measure(_cleaned(cv2.medianBlur(mask, side) > 0 for mask in found), truth)
        for side in (1, 3, 5)
    )


def _compare(name, frames, truth):
    tracker = BackgroundTracker()
    live = np.array([tracker.update(frame) for frame in frames])
    scores = {
        "separate_background": f_measure(separate_background(frames).mask, truth),
        "tracker": f_measure(live[SETTLING:], truth[SETTLING:]),
    }
    scores |= {peer: _by_peer(create, frames, truth) for peer, create in PEERS.items()}
    print(f"{name:24}", ", ".join(f"{key} {score:.3f}" for key, score in scores.items()))


def public():
    """F-measure on three scenes of changedetection.net, as recorded and in drifting light."""
    for name in "highway", "fall", "traffic":
        clip = clips.public(data_folder(), name)
        _compare(name, *clip)
        _compare(f"{name}, drifting", *clips.drifting(clip))


def altered():
    """The same on those scenes when they are shaken or noisy, and on drawn ones."""
    highway, fall = (clips.public(data_folder(), name) for name in ("highway", "fall"))
    noise = np.random.default_rng(0).normal(0, 10, highway[0].shape)
    _compare("highway, shaken", *clips.shaken(highway, 8, 2))
    _compare("fall, shaken", *clips.shaken(fall))
    _compare("highway, noisy", clips.as_bytes(highway[0] + noise), highway[1])
    _compare("drawn water", *clips.crossed(clips.watery(clips.still(300))))


def batch_time():
    """Seconds on highway, with and without stabilising, beside pyrpca."""
    frames, truth = clips.public(data_folder(), "highway")
    for stabilise in False, "auto":
        ours, _ = timed(partial(separate_background, frames, stabilise=stabilise), 3)
        print(f"stabilise={stabilise}: {ours:.2f} s", flush=True)
    from pyrpca import rpca_pcp_ialm

    matrix = frames.reshape(len(frames), -1).T / 255
    theirs, (_, sparse) = timed(lambda: rpca_pcp_ialm(matrix, len(matrix) ** -0.5, verbose=False))
    sizes = 255 * np.abs(sparse.T).reshape(frames.shape)
    score = max(f_measure(_cleaned(sizes > threshold), truth) for threshold in (15, 20, 30, 40))
    print(f"pyrpca {theirs:.1f} s (F {score:.3f}): {theirs / ours:.0f} times")


def live_time():
    """Milliseconds for a frame of 640 x 480, beside MOG2 with its defaults."""

    def run(create, method, frames):
        apply = getattr(create(), method)
        for frame in frames:
            apply(frame)

    videos = {"cars, colour": Footage(data_folder() / "video/car-detection.mp4")}
    videos |= {f"{x}, grey": clips.public(data_folder(), x)[0] for x in ("highway", "traffic")}
    for name, video in videos.items():
        frames = [cv2.resize(frame, (640, 480)) for frame in islice(video, 250)]
        ours, theirs = (
            timed(partial(run, *method, frames), 2)[0] * 1000 / len(frames)
            for method in ((BackgroundTracker, "update"), (PEERS["MOG2"], "apply"))
        )
        print(f"{name}: manilr {ours:.1f}, MOG2 {theirs:.1f}, ratio {ours / theirs:.2f}")


def streaming():
    """The command's peak memory on a half-size car-detection.mp4, played once and ten times."""
    footage = Footage(data_folder() / "video/car-detection.mp4")
    halves = [cv2.pyrDown(frame) for frame in footage]
    with tempfile.TemporaryDirectory() as folder:
        for times in 1, 10:
            with writing_video(path := f"{folder}/in.mp4", halves[0].shape, footage.rate) as append:
                for frame in halves * times:
                    append(frame)
            for flags in [], ["--live"]:
                line = ["background", path, "-o", folder, *flags]
                seconds, peak, said = in_new_process(f"from manilr.cli import main; main({line})")
                print(*flags, f"{seconds:.0f} s, {peak / 1e9:.2f} GB. {said.splitlines()[0]}")


if __name__ == "__main__":
    main(public, altered, batch_time, live_time, streaming)
