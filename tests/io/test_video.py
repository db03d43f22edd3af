import struct
from fractions import Fraction

import av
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


COLOUR = 200, 40, 90
# The weights of red and blue in the luma, from the standards.
WEIGHTS = {"smpte170m": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020nc": (0.2627, 0.0593)}


def luma_and_chroma(matrix, full=False):
    (red, green, blue), (kr, kb) = np.array(COLOUR) / 255, WEIGHTS[matrix]
    luma = kr * red + (1 - kr - kb) * green + kb * blue
    unit = np.array([luma, (blue - luma) / (2 - 2 * kb), (red - luma) / (2 - 2 * kr)])
    return np.rint(255 * unit + [0, 128, 128] if full else [219, 224, 224] * unit + [16, 128, 128])


def film(path, planes, settings="", rate=25):
    """Write three frames of these Y, U and V planes, with x264's `settings`."""
    with av.open(str(path), "w") as container:
        container.metadata["title"] = "cafe"
        options = {"x264-params": f"qp=1:{settings}", "preset": "ultrafast"}
        stream = container.add_stream("h264", rate, options=options)
        height, width = planes[0].shape
        stream.codec_context.height, stream.codec_context.width = height, width
        flat = np.concatenate([planes[0], *(x[::2, ::2] for x in planes[1:])], axis=None)
        for _ in range(3):
            frame = av.VideoFrame.from_ndarray(np.uint8(flat).reshape(-1, width), "yuv420p")
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def plain(levels=(100, 128, 128), shape=(32, 48)):
    return [np.full(shape, level) for level in levels]


@pytest.mark.parametrize(
    "matrix, settings, shape",
    [
        *((matrix, f"colormatrix={matrix}", (32, 48)) for matrix in WEIGHTS),
        ("smpte170m", "colormatrix=smpte170m", (720, 1280)),
        ("bt709", "colormatrix=bt709:fullrange=on", (32, 48)),
        ("smpte170m", "", (576, 720)),
        ("bt709", "", (720, 1280)),
    ],
)
def test_colours_are_read_by_the_stated_or_the_usual_matrix(tmp_path, matrix, settings, shape):
    planes = plain(luma_and_chroma(matrix, "fullrange" in settings), shape)
    frame = next(iter(Footage(film(tmp_path / "a.mp4", planes, settings))))
    np.testing.assert_allclose(frame[9, 9], COLOUR, atol=1)


@pytest.mark.parametrize(
    "shape, matrix, code", [((32, 48, 3), "smpte170m", 6), ((720, 1280, 3), "bt709", 1)]
)
def test_colours_are_written_by_the_usual_matrix_and_say_so(tmp_path, shape, matrix, code):
    with writing_video(tmp_path / "a.mp4", shape, Fraction(25)) as append:
        append(np.full(shape, COLOUR, np.uint8))
    with av.open(str(tmp_path / "a.mp4")) as container:
        frame = next(container.decode(video=0))
    assert frame.colorspace == code
    found = [bytes(plane)[0] for plane in frame.planes]
    np.testing.assert_allclose(found, luma_and_chroma(matrix), atol=1)


@pytest.mark.parametrize(
    "matrix, shown",
    [
        ((0, 1, -1, 0), lambda x: np.rot90(x, -1)),  # a phone held upright
        ((0, -1, 1, 0), np.rot90),
        ((-1, 0, 0, -1), lambda x: np.rot90(x, 2)),
        ((-1, 0, 0, 1), np.fliplr),
        ((1, 0, 0, -1), np.flipud),
        ((0, 1, 1, 0), np.transpose),
        ((0, -1, -1, 0), lambda x: np.rot90(x, 2).T),
    ],
)
def test_the_display_matrix_turns_and_mirrors(tmp_path, matrix, shown):
    def packed(a, b, c, d):
        return struct.pack(">9i", a << 16, b << 16, 0, c << 16, d << 16, 0, 0, 0, 1 << 30)

    planes = plain()
    planes[0][:8, :16] = 230
    movie, track, rest = film(path := tmp_path / "a.mp4", planes).read_bytes().partition(b"tkhd")
    path.write_bytes(movie + track + rest.replace(packed(1, 0, 0, 1), packed(*matrix), 1))
    np.testing.assert_array_equal(next(iter(Footage(path)))[..., 0] > 200, shown(planes[0] > 200))


@pytest.mark.parametrize("aspect, width", [("4/3", 64), ("10/11", 44)])
def test_pixels_are_made_square(tmp_path, aspect, width):
    footage = Footage(film(tmp_path / "a.mp4", plain(), f"sar={aspect}"))
    assert np.shape(list(footage)) == (3, 32, width, 3)


@pytest.mark.parametrize("rate", [Fraction(60), Fraction(30000, 1001)])
def test_a_raw_stream_has_its_own_rate(tmp_path, rate):
    assert Footage(film(tmp_path / "a.h264", plain(), rate=rate)).rate == rate


def test_a_title_in_latin_1(tmp_path):
    path = film(tmp_path / "a.avi", plain())
    path.write_bytes(path.read_bytes().replace(b"cafe", "café".encode("latin-1")))
    assert len(list(Footage(path))) == 3


def test_high_dynamic_range_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="HDR"):
        Footage(film(tmp_path / "a.mp4", plain(), "transfer=arib-std-b67"))
