"""`manilr demo`: a photograph loses half of its pixels, and gets them back."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import manilr
from manilr.cli.lazy import Array, np
from manilr.cli.options import Json
from manilr.cli.output import report, working
from manilr.support.atomic import atomic_write, check_writable

_TILE = 8  # pixels on a side. Each tile is one row of the matrix.
_RANK = 16
_CAPTION = 36  # pixels


def _photo() -> Array:
    from sklearn.datasets import load_sample_image

    photo = load_sample_image("flower.jpg").astype(np.float32)
    return photo[: len(photo) // _TILE * _TILE]


def _tiles(picture: Array) -> Array:
    height, width, _ = picture.shape
    grid = picture.reshape(height // _TILE, _TILE, width // _TILE, -1).swapaxes(1, 2)
    return grid.reshape(-1, 3 * _TILE**2)


def _picture(tiles: Array, shape: tuple[int, ...]) -> Array:
    grid = tiles.reshape(shape[0] // _TILE, shape[1] // _TILE, _TILE, -1)
    return grid.swapaxes(1, 2).reshape(shape)


def _restored(damaged: Array, callback: Callable[["manilr.Step"], Any]) -> tuple[Array, int]:
    solver = manilr.solvers.VariationalBayes()
    result = manilr.complete(_tiles(damaged), _RANK, solver=solver, tol=1e-3, callback=callback)
    guess = _picture(result.matrix.toarray(), damaged.shape).clip(0, 255)
    return np.where(np.isnan(damaged), guess, damaged), result.rank


def _draw(panels: dict[str, Array], path: Path) -> None:
    from PIL import Image, ImageDraw

    pixels = np.nan_to_num(np.hstack(list(panels.values()))).round().astype(np.uint8)
    image = Image.fromarray(np.pad(pixels, ((_CAPTION, 0), (0, 0), (0, 0)), constant_values=255))
    for k, caption in enumerate(panels):
        centre = (k + 0.5) * image.width / len(panels), _CAPTION / 2
        ImageDraw.Draw(image).text(centre, caption, "black", anchor="mm", font_size=20)
    with atomic_write(path) as file:
        image.save(file, "PNG")


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The PNG to write.")
    ] = Path("manilr-demo.png"),
    as_json: Json = False,
) -> None:
    """Remove half the pixels of a photograph, restore them, and draw before and after."""
    if output.suffix.lower() != ".png":
        raise ValueError(f"The name {output} must end in .png.")
    check_writable(output)
    photo = _photo()
    lost = np.random.default_rng(0).random(photo.shape[:2]) < 0.5
    damaged = np.where(lost[..., None], np.nan, photo)
    with working("Restoring") as callback:
        _restored(damaged, lambda step: step.iteration > 2)  # keeps compiling out of the time
        began = time.perf_counter()
        restored, rank = _restored(damaged, callback)
        seconds = time.perf_counter() - began
    error, baseline = (
        float(np.sqrt(np.mean((guess - photo)[lost] ** 2)))
        for guess in (restored, np.nanmean(damaged, axis=(0, 1)))
    )
    _draw({"Half of the pixels": damaged, f"Restored at rank {rank}": restored}, output)
    facts = {"rmse": error, "mean_fill_rmse": baseline, "rank": rank, "seconds": seconds}
    lines = [
        f"Removed {lost.sum():,} of {lost.size:,} pixels, and restored them in {seconds:.2f} s.",
        f"RMSE on those pixels, out of 255: {error:.1f}. A mean fill gives {baseline:.1f}.",
    ]
    report(facts, lines, [output], as_json)
