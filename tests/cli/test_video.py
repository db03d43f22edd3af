import json
import os
import threading
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pandas as pd
import pytest
from vision import scenes

from manilr.io.images import read_picture
from manilr.io.video import Footage, writing_video
from manilr.vision import BackgroundTracker


def film(path, frames):
    with writing_video(path, frames.shape[1:], Fraction(10)) as append:
        for frame in frames:
            append(frame)


@pytest.mark.parametrize("flags", ["", "--live", "--no-stabilise", "--live --stabilise"])
def test_the_table_of_motion(shell, flags):
    frames, truth, scene = scenes.traffic(50)
    film("a.mp4", frames)
    assert "out/motion.csv" in shell(f"background a.mp4 -o out {flags} --json").facts["files"]
    table = pd.read_csv("out/motion.csv", converters={"boxes": json.loads})
    assert list(table) == ["frame", "time", "area", "boxes"]
    np.testing.assert_allclose(table[["frame", "time"]], np.outer(range(50), [1, 0.1]))
    for k in range(35, 50):
        np.testing.assert_allclose(table.boxes[k], [[k * 82 // 50, 20, 14, 16]], atol=3)  # ringing
    masks = np.array(list(Footage("out/mask.mp4")))[..., 0] > 127
    np.testing.assert_allclose(table.area, masks.sum(axis=(1, 2)), atol=2)
    assert scenes.f_measure(masks[35:], truth[35:]) > 0.95
    assert np.abs(read_picture("out/background.png").pixels - scene).mean() < 3


def test_the_same_frames_make_the_same_file(tmp_path):
    paths, frames = [tmp_path / f"{k}.mp4" for k in range(4)], scenes.traffic(50)[0]
    for path in paths:
        film(path, frames)
    assert len({path.read_bytes() for path in paths}) == 1


def test_times_are_the_recordings_own_unless_a_rate_is_given(shell):
    with av.open("a.mkv", "w") as container:
        stream = container.add_stream("ffv1", 10, width=32, height=24)
        for tenths in 50, 51, 52, 70:
            frame = av.VideoFrame.from_ndarray(np.full((24, 32, 3), 99, np.uint8))
            frame.pts, frame.time_base = tenths, Fraction(1, 10)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    for flags, times in ("", [0, 0.1, 0.2, 2]), ("--fps 4", [0, 0.25, 0.5, 0.75]):
        assert shell(f"background a.mkv -o out {flags}").code == 0
        table = pd.read_csv("out/motion.csv")
        assert list(table.time) == times and set(table.boxes) == {"[]"}


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("count", [20, 12])
def test_a_pipe_is_read_until_it_ends_or_is_interrupted(shell, monkeypatch, count):
    film("a.ts", scenes.traffic(20)[0])
    os.mkfifo("camera")
    assert "needs --live" in shell("background camera -o out").error
    update, rows = BackgroundTracker.update, []

    def watched(tracker, frame):
        rows.append(len(pd.read_csv("out/motion.csv")))
        if len(rows) > count:
            raise KeyboardInterrupt
        return update(tracker, frame)

    monkeypatch.setattr(BackgroundTracker, "update", watched)
    contents = Path("a.ts").read_bytes()
    threading.Thread(target=Path("camera").write_bytes, args=[contents], daemon=True).start()
    facts = shell("background camera -o out --live --json").facts
    assert (facts["frames"], facts["fps"]) == (count, 10)
    assert rows[:count] == list(range(count)) and len(list(Footage("out/mask.mp4"))) == count
