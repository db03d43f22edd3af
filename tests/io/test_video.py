from fractions import Fraction

import numpy as np
import pytest

from manilr.io.video import Footage, writing_video


def write(path, shape, count=30, rate=Fraction(30000, 1001)):
    with writing_video(path, shape, rate) as append:
        for k in range(count):
            append(np.full(shape, 8 * k, np.uint8))


@pytest.mark.parametrize("shape", [(32, 48, 3), (31, 45, 3), (32, 48, 1)])
def test_size_rate_and_order_survive(tmp_path, shape):
    write(tmp_path / "a:b.mp4", shape)
    footage = Footage(tmp_path / "a:b.mp4")
    frames = np.array(list(footage))
    assert (frames.shape, footage.rate) == ((30, *shape[:2], 3), Fraction(30000, 1001))
    np.testing.assert_allclose(frames.mean(axis=(1, 2, 3)), 8 * np.arange(30), atol=3)


def test_a_sample_spans_the_video(tmp_path):
    write(tmp_path / "a.mp4", (16, 16, 3), count=21)
    sample = Footage(tmp_path / "a.mp4").sample(lambda shape: 3)
    np.testing.assert_allclose(sample.mean(axis=(1, 2, 3)), [0, 80, 160], atol=3)


def test_an_interrupted_video_leaves_the_old_one(tmp_path):
    (path := tmp_path / "a.mp4").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), writing_video(path, (16, 16), Fraction(25)) as append:
        append(np.zeros((16, 16, 3), np.uint8))
        raise KeyboardInterrupt
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [b"old"]


def test_a_file_that_is_no_video_is_named(tmp_path):
    (tmp_path / "a.mp4").write_text("not a video")
    with pytest.raises(ValueError, match=r"a\.mp4 cannot be read as a video"):
        Footage(tmp_path / "a.mp4")


def test_raw_bgr_is_read(data_dir):
    assert np.shape(list(Footage(data_dir / "video/demo.avi"))) == (51, 48, 48, 3)
