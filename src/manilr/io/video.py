"""Videos and folders of frames, read and written one frame at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from manilr.io.images import list_pictures, matching_pictures
from manilr.support.atomic import PathLike, atomic_path
from manilr.support.extras import require
from manilr.support.types import Array

_USUAL_RATE = Fraction(25)


class Footage:
    """A video file, or a folder of pictures in natural order. It can be read many times.

    Frames are upright, and height x width x channels. `rate` is in frames a second.
    """

    def __init__(self, source: PathLike) -> None:
        self.source, self.paths, self.rate = Path(source), list_pictures([source]), _USUAL_RATE
        if not self.source.is_dir():
            with self._stream() as stream:
                self.rate = stream.average_rate or stream.guessed_rate or _USUAL_RATE

    @contextmanager
    def _stream(self) -> Iterator[Any]:
        av = require("av", "vision")
        try:
            # An absolute path, so that a name with a colon is not taken for an address.
            with av.open(str(self.source.absolute())) as container:
                if not container.streams.video:
                    raise ValueError(f"{self.source} holds no video.")
                yield container.streams.video[0]
        except av.FFmpegError as error:
            raise ValueError(
                f"{self.source} cannot be read as a video: {error.strerror}."
            ) from error

    def _frames(self, wanted: Callable[[int], bool]) -> Iterator[Array]:
        with self._stream() as stream:
            first = None
            for k, frame in enumerate(stream.container.decode(stream)):
                first = first or frame
                if (frame.width, frame.height) != (first.width, first.height):
                    raise ValueError(f"{self.source} changes its size at frame {k + 1}.")
                if wanted(k):
                    turns = round(getattr(first, "rotation", 0) / 90)  # phones store it aside
                    yield np.rot90(frame.to_ndarray(format="rgb24"), turns)

    def __iter__(self) -> Iterator[Array]:
        if self.source.is_dir():
            return (picture.pixels for picture in matching_pictures(self.paths))
        return self._frames(lambda k: True)

    def sample(self, size: Callable[[tuple[int, ...]], int]) -> Array:
        """Frames from all along the footage: at most `size(a frame's shape)` of them."""
        first = next(iter(self), None)
        if first is None:
            raise ValueError(f"{self.source} holds no frames.")
        count = len(self.paths)
        if not self.source.is_dir():
            with self._stream() as stream:  # a header's count may be absent or wrong
                count = sum(packet.size > 0 for packet in stream.container.demux(stream))
        chosen = set(np.linspace(0, count - 1, min(size(first.shape), count)).round().astype(int))
        if self.source.is_dir():
            paths = [self.paths[k] for k in sorted(chosen)]
            return np.array([picture.pixels for picture in matching_pictures(paths)])
        return np.array(list(self._frames(chosen.__contains__)))


@contextmanager
def writing_video(
    path: PathLike, shape: tuple[int, ...], rate: Fraction
) -> Iterator[Callable[[Array], None]]:
    """Yield a function that appends an 8-bit frame. `path` appears if the block succeeds."""
    av, (height, width) = require("av", "vision"), shape[:2]
    with atomic_path(path) as scratch, av.open(str(scratch), "w") as container:
        options = {"crf": "18", "preset": "veryfast"}
        stream = container.add_stream("h264", rate.limit_denominator(10_000), options=options)
        stream.width, stream.height = width, height
        # Every player knows 4:2:0, but it needs even sides.
        stream.pix_fmt = "yuv444p" if width % 2 or height % 2 else "yuv420p"

        def append(pixels: Array) -> None:
            pixels, layout = (pixels[..., 0], "gray") if pixels.shape[2] == 1 else (pixels, "rgb24")
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), format=layout)
            container.mux(stream.encode(frame))

        yield append
        container.mux(stream.encode())
