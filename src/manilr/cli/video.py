"""`background`: the command for video."""

import csv
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

from manilr.cli.files import check_distinct, check_folder
from manilr.cli.lazy import Array, np
from manilr.cli.options import Json
from manilr.cli.output import report, working
from manilr.cli.pictures import Folder, Rank, lossless_suffix, positive_numbers
from manilr.support.atomic import atomic_path, naming

_VIDEOS, _TABLE = ("background.mp4", "foreground.mp4", "mask.mp4"), "motion.csv"


class _Live:
    """A tracker that can stand in for a `Scene`."""

    def __init__(self, settings: Any) -> None:
        from manilr.vision.tracker import RANK, BackgroundTracker

        self.rank = settings.rank or RANK
        self._tracker = BackgroundTracker(**vars(settings) | {"rank": self.rank})

    def stream(self, frames: Iterable[Array]) -> Iterator[tuple[Array, Array, Array]]:
        for frame in frames:
            mask = self._tracker.update(frame)
            self.still = getattr(self._tracker, "background", frame)  # if no pixel is known yet
            yield frame, self.still, mask


@contextmanager
def _recording(
    folder: Path, sample: Array, rate: Fraction, at_once: bool
) -> Iterator[Callable[[int, float, Array, Array, Array], None]]:
    """Yield a function that adds a frame like those of `sample` to the videos and to the table of
    motion. With `at_once`, each row can be read as soon as it is written."""
    from manilr.io.pixels import converted
    from manilr.io.video import writing_video
    from manilr.vision.objects import boxes

    white = 255.0 if sample.dtype == np.uint8 else float(np.nan_to_num(sample).max())
    shape, path = sample.shape[1:], folder / _TABLE
    with ExitStack() as files:
        writers = [files.enter_context(writing_video(folder / x, shape, rate)) for x in _VIDEOS]
        target = path if at_once else files.enter_context(atomic_path(path))
        table = csv.writer(files.enter_context(target.open("w", 1, "ascii", newline="")))
        table.writerow(["frame", "time", "area", "boxes"])

        def record(number: int, time: float, frame: Array, empty: Array, mask: Array) -> None:
            cutout = converted(frame, np.uint8, white) * mask[..., None]
            layers = converted(empty, np.uint8, white), cutout, mask[..., None] * np.uint8(255)
            for append, layer in zip(writers, layers, strict=True):
                append(layer)
            with naming(path):
                table.writerow([number, round(time, 6), np.count_nonzero(mask), boxes(mask)])

        yield record


def _noting(times: deque[float], timed: Iterable[tuple[float, Array]]) -> Iterator[Array]:
    for time, frame in timed:
        times.append(time)
        yield frame


def background(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="VIDEO_OR_FOLDER",
            help="A video, or a folder of frames. With --live also a pipe, or - for stdin.",
        ),
    ],
    output: Folder,
    live: Annotated[
        bool,
        typer.Option("--live", help="Read each frame once, and follow a scene that changes."),
    ] = False,
    rank: Rank = None,
    sensitivity: Annotated[
        float, typer.Option(metavar="X", help="Above 1 finds fainter objects, and more noise.")
    ] = 1.0,
    stabilise: Annotated[
        bool | None,
        typer.Option(
            help="Search every frame for shake, or none. By default, those that fit badly.",
            show_default=False,
        ),
    ] = None,
    fps: Annotated[
        str | None, typer.Option(metavar="RATE", help="The default is the video's, or else 25.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Split a video into its background and what moves, and list the motion."""
    rate = None if fps is None else positive_numbers(fps, "--fps")[0]
    from manilr.io.images import write_picture
    from manilr.io.video import Footage
    from manilr.vision.frames import Settings
    from manilr.vision.scene import Scene, sample_size
    from manilr.vision.stack import as_type, check_stack

    settings = Settings.of(rank or "auto", sensitivity, "auto" if stabilise is None else stabilise)
    check_folder(output)
    footage = Footage(source)
    if footage.piped and not live:
        raise ValueError(f"{source} can be read only once, so it needs --live.")
    with working("Learning the background"):
        timed = footage.timed()
        first = next(timed)
        sample = first[1][None] if live else footage.sample(sample_size)
        names = f"background{lossless_suffix(sample)}", *_VIDEOS, _TABLE
        check_distinct(written := [output / name for name in names], footage.paths)
        scene = _Live(settings) if live else Scene(check_stack(sample, str(source)), settings)
    output.mkdir(parents=True, exist_ok=True)
    (height, width), dtype = sample.shape[1:3], sample.dtype
    times: deque[float] = deque()  # of the frames that are read and not yet separated
    frames = _noting(times, chain([first], timed))
    count, moving, played = 0, 0.0, rate or footage.rate
    with working("Separating"), _recording(output, sample, played, footage.piped) as record:
        del sample
        with suppress(*[KeyboardInterrupt] * footage.piped):  # A camera has no other end.
            for frame, empty, mask in scene.stream(frames):
                time = times.popleft()
                record(count, float(count / rate) if rate else time, frame, empty, mask)
                count, moving = count + 1, moving + mask.mean()
        if not count:
            raise KeyboardInterrupt
        write_picture(written[0], as_type(scene.still, dtype), profile=footage.profile)
    facts = {"frames": count, "width": width, "height": height, "fps": float(played)}
    facts |= {"rank": scene.rank, "moving": moving / count}
    summary = (
        f"Separated {count} frames of {width} x {height} at rank {scene.rank}: "
        f"{moving / count:.1%} of the pixels move."
    )
    report(facts, [summary], written, as_json)
