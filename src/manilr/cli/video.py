"""`background`: the command for video."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from manilr.cli.files import check_distinct, check_folder
from manilr.cli.lazy import np
from manilr.cli.options import Json
from manilr.cli.output import report, working
from manilr.cli.pictures import Folder, Rank, lossless_suffix, positive_numbers


def background(
    source: Annotated[
        Path, typer.Argument(metavar="VIDEO_OR_FOLDER", help="A video, or a folder of frames.")
    ],
    output: Folder,
    rank: Rank = None,
    sensitivity: Annotated[
        float, typer.Option(metavar="X", help="Above 1 finds fainter objects, and more noise.")
    ] = 1.0,
    fps: Annotated[
        str | None, typer.Option(metavar="RATE", help="The default is the video's, or else 25.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Split a fixed camera's video into its background and what moves."""
    rate = None if fps is None else positive_numbers(fps, "--fps")[0]
    from manilr.io.images import write_picture
    from manilr.io.pixels import converted
    from manilr.io.video import Footage, writing_video
    from manilr.vision.background import learn_scene, sample_size
    from manilr.vision.stack import as_type, check_stack

    check_folder(output)
    footage = Footage(source)
    rate = rate or footage.rate
    videos = [output / f"{name}.mp4" for name in ("background", "foreground", "mask")]
    with working("Learning the background"):
        sample = footage.sample(sample_size)
        still = output / f"background{lossless_suffix(sample)}"
        check_distinct([still, *videos], footage.paths)
        scene = learn_scene(check_stack(sample, str(source)), rank or "auto", sensitivity)
    shape, dtype = sample.shape[1:], sample.dtype
    white = 255.0 if dtype == np.uint8 else float(np.nanmax(sample))
    del sample
    output.mkdir(parents=True, exist_ok=True)
    count, moving = 0, 0.0
    with working("Separating"), ExitStack() as files:
        writers = [files.enter_context(writing_video(path, shape, rate)) for path in videos]
        for frame, empty, mask in scene.stream(footage):
            cutout = converted(frame, np.uint8, white) * mask[..., None]
            layers = converted(empty, np.uint8, white), cutout, mask[..., None] * np.uint8(255)
            for append, layer in zip(writers, layers, strict=True):
                append(layer)
            count, moving = count + 1, moving + mask.mean()
        write_picture(still, as_type(scene.still, dtype), profile=footage.profile)
    facts = {"frames": count, "width": shape[1], "height": shape[0], "fps": float(rate)}
    facts |= {"rank": scene.rank, "moving": moving / count}
    summary = (
        f"Separated {count} frames of {shape[1]} x {shape[0]} at rank {scene.rank}: "
        f"{moving / count:.1%} of the pixels move."
    )
    report(facts, [summary], [still, *videos], as_json)
