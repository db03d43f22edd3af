"""Videos and folders of frames, read and written one frame at a time, as a player shows them."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from manilr.io.images import list_pictures, matching_pictures, read_picture
from manilr.support.atomic import PathLike, atomic_path
from manilr.support.checks import warn
from manilr.support.extras import require
from manilr.support.types import Array

_USUAL_RATE = Fraction(25)
# FFmpeg's codes: a format's flag, a colour matrix that is not stated, and two transfer curves.
_NO_TIMESTAMPS, _UNSTATED, _HIGH_DYNAMIC_RANGE = 0x80, 2, (16, 18)


def _fraction(ratio: Any) -> Fraction | None:
    """One of PyAV's ratios, whose type and whose mark for "unknown" depend on its version."""
    return Fraction(ratio.numerator, ratio.denominator) if ratio else None


def _is_timed(stream: Any) -> bool:
    return not int(stream.container.format.flags) & _NO_TIMESTAMPS


def _rate(stream: Any) -> Fraction:
    # A raw stream has no times to average, and FFmpeg makes up 25 frames a second for it.
    average = _fraction(stream.average_rate) if _is_timed(stream) else None
    return average or _fraction(stream.guessed_rate) or _USUAL_RATE


def _usual_matrix(width: int, height: int) -> str:
    """The colour matrix that players assume of a video that states none."""
    return "bt709" if width >= 1280 or height > 576 else "smpte170m"


def _converter(like: Any, scaling: str, layout: str) -> Callable[[Any], Any]:
    """A function that takes frames such as `like` through FFmpeg's scale filter, to `layout`.

    PyAV's own conversion ignores the colour matrix in some versions, and rounds coarsely in all.
    """
    graph = require("av", "vision").filter.Graph()
    graph.link_nodes(
        graph.add_buffer(
            width=like.width, height=like.height, format=like.format, time_base=Fraction(1)
        ),
        graph.add("scale", f"{scaling}:flags=bicubic+accurate_rnd+full_chroma_int"),
        graph.add("format", layout),
        graph.add("buffersink"),
    )
    graph.configure()

    def convert(frame: Any) -> Any:
        graph.push(frame)
        return graph.pull()

    return convert


def _display(stream: Any, first: Any) -> Callable[[Any], Array]:
    """A function from a frame to its RGB pixels: square ones, turned and mirrored for display."""
    width, aspect = first.width, _fraction(stream.sample_aspect_ratio) or 1
    scaling = (
        f"w={width if aspect == 1 else 2 * max(round(width * aspect / 2), 1)}:h={first.height}"
    )
    # JPEG's frames have one matrix at any size.
    if first.colorspace == _UNSTATED and not first.format.name.startswith("yuvj"):
        scaling += f":in_color_matrix={_usual_matrix(width, first.height)}"
    convert = _converter(first, scaling, "rgb24")
    # The display matrix takes (x, y) to (a x + c y, b x + d y).
    matrix = first.side_data.get("DISPLAYMATRIX")
    a, b, _, c, d = (1, 0, 0, 0, 1) if matrix is None else np.frombuffer(bytes(matrix), "i4")[:5]
    sideways = abs(b) > abs(a)
    down, across = (-1 if x < 0 else 1 for x in ((b, c) if sideways else (d, a)))

    def show(frame: Any) -> Array:
        pixels = convert(frame).to_ndarray()
        return (pixels.swapaxes(0, 1) if sideways else pixels)[::down, ::across]

    return show


class Footage:
    """A video file, or a folder of pictures in natural order. It can be read many times.

    Frames are upright, and height x width x channels. `rate` is in frames a second, and `profile`
    is the first picture's colour profile. A `piped` video, such as "-" for standard input, can be
    read only once, and has its `rate` from then on.
    """

    def __init__(self, source: PathLike) -> None:
        self.source, self.rate, self.profile = Path(source), _USUAL_RATE, None
        standard = str(source) == "-" and not self.source.exists()
        # An absolute path, so that a name with a colon is not taken for an address.
        self._address = "pipe:0" if standard else str(self.source.absolute())
        self.piped = standard or self.source.is_fifo()
        self.paths = [] if self.piped else list_pictures([source])
        # Of a TIFF's pages FFmpeg would take the first, and say nothing.
        if self.source.is_dir() or self.source.suffix.lower() in (".tif", ".tiff"):
            self.profile = read_picture(self.paths[0]).profile
        if not (self.source.is_dir() or self.piped):
            with self._stream() as stream:
                self._inspect(stream)

    def _inspect(self, stream: Any) -> None:
        self.rate = _rate(stream)
        if stream.codec_context.color_trc in _HIGH_DYNAMIC_RANGE:
            warn(f"{self.source} is HDR video. It is not tone-mapped, so results will look pale.")

    @contextmanager
    def _stream(self) -> Iterator[Any]:
        av = require("av", "vision")
        # Before version 19, PyAV stops at a title that is not UTF-8 unless it is told otherwise.
        lenient = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
        try:
            with av.open(self._address, **lenient) as container:
                stream = container.streams.best("video")
                if stream is None:
                    raise ValueError(f"{self.source} holds no video.")
                if stream.codec_context is None:
                    raise ValueError(f"{self.source} is in a codec that FFmpeg cannot decode.")
                yield stream
        except av.FFmpegError as error:
            raise ValueError(
                f"{self.source} cannot be read as a video: {error.strerror}."
            ) from error

    def _frames(self, wanted: Callable[[int], bool]) -> Iterator[tuple[float, Array]]:
        with self._stream() as stream:
            if self.piped:
                self._inspect(stream)
            time = before = None
            for k, frame in enumerate(stream.container.decode(stream)):
                if not k:
                    size, show = (frame.width, frame.height), _display(stream, frame)
                if (frame.width, frame.height) != size:
                    raise ValueError(f"{self.source} changes its size at frame {k + 1}.")
                # A raw stream has no clock, and that of joined recordings may run backwards.
                clock = frame.time if _is_timed(stream) else None
                step = 0 if clock is None or before is None else clock - before
                time = 0.0 if time is None else time + float(step if step > 0 else 1 / self.rate)
                before = clock
                if wanted(k):
                    yield time, show(frame)
            if time is None:
                raise ValueError(f"{self.source} holds no frames.")

    def timed(self) -> Iterator[tuple[float, Array]]:
        """Each frame, after its time in seconds from the first. There is at least one."""
        if self.source.is_dir():
            pictures = enumerate(matching_pictures(self.paths))
            return ((float(k / self.rate), picture.pixels) for k, picture in pictures)
        return self._frames(lambda k: True)

    def __iter__(self) -> Iterator[Array]:
        return (frame for _, frame in self.timed())

    def sample(self, size: Callable[[tuple[int, ...]], int]) -> Array:
        """Frames from all along the footage: at most `size(a frame's shape)` of them."""
        first = next(iter(self))
        count = len(self.paths)
        if not self.source.is_dir():
            with self._stream() as stream:  # a header's count may be absent or wrong
                count = sum(packet.size > 0 for packet in stream.container.demux(stream))
        chosen = set(np.linspace(0, count - 1, min(size(first.shape), count)).round().astype(int))
        if self.source.is_dir():
            paths = [self.paths[k] for k in sorted(chosen)]
            return np.array([picture.pixels for picture in matching_pictures(paths)])
        return np.array([frame for _, frame in self._frames(chosen.__contains__)])


@contextmanager
def writing_video(
    path: PathLike, shape: tuple[int, ...], rate: Fraction
) -> Iterator[Callable[[Array], None]]:
    """Yield a function that appends an 8-bit frame. `path` appears if the block succeeds."""
    av, (height, width) = require("av", "vision"), shape[:2]
    # Stated, and also the one that is assumed, so that the colours are right in any player.
    matrix = _usual_matrix(width, height)
    rate, numbers = rate.limit_denominator(10_000), itertools.count()
    with atomic_path(path) as scratch, av.open(str(scratch), "w") as container:
        options = {"crf": "18", "preset": "veryfast", "colorspace": matrix, "color_range": "tv"}
        options["x264-params"] = "cpu-independent=1"  # With AVX-512, no two runs would be alike.
        stream = container.add_stream("h264", rate, options=options)
        codec = stream.codec_context
        codec.width, codec.height = width, height
        # Every player knows 4:2:0, but it needs even sides.
        codec.pix_fmt = "yuv444p" if width % 2 or height % 2 else "yuv420p"
        blank = av.VideoFrame(width, height, "rgb24")
        convert = _converter(blank, f"out_color_matrix={matrix}:out_range=tv", codec.pix_fmt)

        def append(pixels: Array) -> None:
            pixels = np.ascontiguousarray(np.broadcast_to(pixels, (height, width, 3)))
            frame = convert(av.VideoFrame.from_ndarray(pixels, format="rgb24"))
            frame.pts, frame.time_base = next(numbers), 1 / rate
            container.mux(stream.encode(frame))

        yield append
        container.mux(stream.encode())
