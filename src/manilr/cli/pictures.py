"""`restore`, `hdr` and `align`: the commands for still pictures."""

import json
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

from manilr.cli.files import check_distinct, check_folder
from manilr.cli.lazy import Array, np
from manilr.cli.options import Json
from manilr.cli.output import note, report, working
from manilr.support.atomic import atomic_write

Pictures = Annotated[
    list[Path], typer.Argument(metavar="FILES", help="Picture files, or a folder of them.")
]
Folder = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write into.")
]
Rank = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="An upper bound. By default the data decides."),
]


def lossless_suffix(pixels: Array) -> str:
    return ".tif" if pixels.dtype.kind == "f" else ".png"


def _members(folder: Path, paths: Sequence[Path], pixels: Array) -> list[Path]:
    """A lossless file in `folder` for each input, numbered if two would share a name."""
    stems = [path.stem for path in paths]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{k}-{stem}" for k, stem in enumerate(stems, 1)]
    members = [folder / f"{stem}{lossless_suffix(pixels)}" for stem in stems]
    check_folder(folder)
    check_distinct(members, paths)
    return members


def positive_numbers(text: str, flag: str) -> list[Fraction]:
    try:
        numbers = [Fraction(word) for word in text.replace(",", " ").split()]
    except (ValueError, ZeroDivisionError):
        numbers = []
    if not numbers or min(numbers) <= 0:
        raise typer.BadParameter(
            f"{text!r} must be positive, and written like 2, 0.5 or 1/250.", param_hint=flag
        )
    return numbers


def _white_in(mask: Any) -> Array:
    levels = mask.pixels.max(axis=2)
    if mask.alpha is not None and levels.min() == levels.max():  # drawn with an eraser
        levels = mask.alpha
    return levels > levels.max() / 2


def _known(mask: Path, shape: tuple[int, ...]) -> Array:
    from manilr.io.images import read_picture

    known = _white_in(read_picture(mask))
    if known.shape != shape:
        sizes = (f"{width} x {height}" for height, width in (known.shape, shape))
        raise ValueError("The mask {} is {}, but the picture is {}.".format(mask, *sizes))
    return known


def restore(
    files: Pictures,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="PATH", help="A file, or a folder for a stack."),
    ],
    mask: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="White where pixels are known. By default, transparent ones are missing.",
        ),
    ] = None,
    invert_mask: Annotated[
        bool, typer.Option("--invert-mask", help="White in the mask means missing.")
    ] = False,
    robust: Annotated[
        bool, typer.Option("--robust", help="Remove text and impulse noise, or a stack's shadows.")
    ] = False,
    rank: Rank = None,
    as_json: Json = False,
) -> None:
    """Fill the missing pixels of a picture, or of aligned pictures of one scene."""
    if invert_mask and mask is None:
        raise typer.BadParameter("--invert-mask needs a --mask.")
    from manilr import vision
    from manilr.io import images

    paths = images.list_pictures(files)
    pixels, pictures = images.read_stack(paths)
    outputs = [output] if len(paths) == 1 else _members(output, paths, pixels)
    check_distinct(outputs, [*paths, mask])
    if len(paths) == 1:
        images.check_picture_output(output)
    known: Any = ~np.isnan(pixels).any(axis=3)
    alphas = [picture.alpha for picture in pictures]
    if mask is not None:
        known &= _known(mask, known.shape[1:]) != invert_mask
    else:
        for seen, alpha in zip(known, alphas, strict=True):
            seen &= True if alpha is None else alpha > 0
        alphas = [None] * len(paths)
    if known.all() and not robust:
        raise ValueError(
            "No pixel is marked as missing. Give a --mask that is black there, make those pixels "
            "transparent, or use --robust to find the damage."
        )
    with working("Restoring"):
        restored = vision.restore(pixels, known, robust=robust, rank=rank or "auto")
    if len(paths) > 1:
        output.mkdir(parents=True, exist_ok=True)
    for path, image, alpha, source in zip(outputs, restored, alphas, pictures, strict=True):
        images.write_picture(path, image, alpha, source.profile)
    missing, changed = np.mean(~known), np.mean(known & (restored != pixels).any(axis=3))
    summary = f"Filled {missing:.1%} of the pixels, and changed {changed:.1%}."
    report({"missing": missing, "changed": changed}, [summary], outputs, as_json)


def hdr(
    files: Pictures,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .hdr, .pfm or .tif file.")
    ],
    times: Annotated[
        str | None,
        typer.Option(
            metavar="T1,T2,...",
            help="Exposure times, such as 1/250,1/60. By default from EXIF, or else estimated.",
        ),
    ] = None,
    picture: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="For the tone-mapped picture. By default a .png beside."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Merge exposures of one scene into its radiance, without whatever moved."""
    given = None if times is None else [float(time) for time in positive_numbers(times, "--times")]
    from manilr import vision
    from manilr.io import images

    paths = images.list_pictures(files)
    images.check_picture_output(output, holding="float32")
    picture = picture or output.with_suffix(".png")
    images.check_picture_output(picture, holding="uint8")
    check_distinct([output, picture], paths)
    pixels, pictures = images.read_stack(paths)
    recorded = images.exposure_times(pictures)
    if recorded and not given and len(set(recorded)) == 1:
        note("EXIF gives every picture the same exposure, so the times are estimated.")
        recorded = None
    origin = "given" if given else "EXIF" if recorded else "estimated"
    with working("Merging"):
        merged = vision.merge_hdr(pixels, given or recorded)
        images.write_picture(output, merged.radiance)
        # The profile of floats is for linear light, which a tone-mapped picture is not.
        profile = None if pixels.dtype.kind == "f" else pictures[0].profile
        images.write_picture(picture, merged.tone_mapped(), profile=profile)
    ghosts = merged.ghosts.mean(axis=(1, 2))
    facts = {"inputs": paths, "exposure_times": merged.exposure_times, "times_from": origin}
    lines = [
        f"{path}: time {time:.4g} ({origin}), {share:.1%} left out as moving"
        for path, time, share in zip(paths, merged.exposure_times, ghosts, strict=True)
    ]
    report({**facts, "ghosts": ghosts}, lines, [output, picture], as_json)


def _region(text: str) -> Any:
    """A box, or the mask in the file of that name."""
    from manilr.io.images import read_picture

    with suppress(ValueError):
        if len(box := [float(word) for word in text.replace(",", " ").split()]) == 4:
            return box
    if not Path(text).is_file():
        raise typer.BadParameter(
            f"{text!r} is neither X,Y,WIDTH,HEIGHT nor a picture file.", param_hint="--region"
        )
    return _white_in(read_picture(text))


def _initial(record: Path, paths: Sequence[Path]) -> list[Any]:
    """A matrix for each of `paths`, from a list of them or from the record of an earlier run."""
    try:
        entries = json.loads(record.read_bytes())
        if not any(isinstance(entry, dict) for entry in entries):
            return entries
        named = [(Path(entry["file"]), entry["transform"]) for entry in entries]
    except (ValueError, TypeError, KeyError):
        raise ValueError(
            f'{record} must be a JSON list of matrices, or of objects with a "file" and a '
            '"transform", as transforms.json is.'
        ) from None
    matrices = []
    for path in paths:
        found = [matrix for file, matrix in named if file.resolve() == path.resolve()][:1]
        found = found or [matrix for file, matrix in named if file.name == path.name]
        if len(found) != 1:
            raise ValueError(f"{record} must hold one transform for {path}, not {len(found)}.")
        matrices += found
    return matrices


def align(
    files: Pictures,
    output: Folder,
    transform: Annotated[
        str, typer.Option(metavar="NAME", help="translation, similarity, affine or homography.")
    ] = "affine",
    rank: Rank = None,
    region: Annotated[
        str | None,
        typer.Option(
            metavar="X,Y,W,H", help="The part to align: a box, or a picture that is white there."
        ),
    ] = None,
    initial: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Transforms to start from, as in transforms.json."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Warp pictures of one thing into a common frame, despite occlusions."""
    from manilr.io import images
    from manilr.io.pixels import describe
    from manilr.vision.alignment import align_named
    from manilr.vision.stack import as_type

    check_folder(output)
    area = None if region is None else _region(region)
    paths = images.list_pictures(files)
    starts = None if initial is None else _initial(initial, paths)
    pictures = images.read_any_sizes(paths)
    first, names = pictures[0].pixels, list(map(str, paths))
    parts = {x: _members(output / x, paths, first) for x in ("aligned", "low_rank", "outliers")}
    with working("Aligning"):
        pixels = [picture.pixels for picture in pictures]
        result = align_named(pixels, names, transform, rank or "auto", area, starts)
        layers = result.aligned, result.low_rank, np.abs(result.outliers)
        for (name, members), layer in zip(parts.items(), layers, strict=True):
            (output / name).mkdir(parents=True, exist_ok=True)
            for path, image, source in zip(members, layer, pictures, strict=True):
                images.write_picture(path, as_type(image, first.dtype), profile=source.profile)
    transforms: list[dict[str, Any]] = [
        {"file": str(path), "transform": matrix.tolist(), "score": score}
        for path, matrix, score in zip(
            paths, result.transforms, result.scores.tolist(), strict=True
        )
    ]
    record = output / "transforms.json"
    with atomic_write(record) as file:
        file.write(json.dumps(transforms).encode())
    summary = (
        f"Aligned {len(paths)} pictures of {describe(as_type(result.aligned[0], first.dtype))}, "
        f"with scores from {result.scores.min():.2f} to {result.scores.max():.2f}."
    )
    report({"transforms": transforms}, [summary], [*chain(*parts.values()), record], as_json)
