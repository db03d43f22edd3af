"""Restoration: missing pixels filled, and text, impulses or shadows removed."""

import warnings
from typing import Any

import numpy as np

from manilr.api.recovery import complete, decompose
from manilr.kernels.threads import using_threads
from manilr.observations import observe
from manilr.penalties import Nuclear
from manilr.result import Step
from manilr.solvers import ALM
from manilr.support.checks import check_memory
from manilr.support.types import Array
from manilr.vision import blemishes, masks
from manilr.vision.patches import inpaint
from manilr.vision.stack import as_type, check_most, check_stack, opencv, spread
from manilr.vision.subspace import NOISE, PROBES, best_mixes, robust_fit

_STEPS = 1000
_TRIED = 640  # rows and columns on which a picture is tried for low rank
_MOST_TRIED = 64  # the rank at which that trial gives up
_TRIAL_WORK = 3e9  # multiply-adds in the costly sweeps that learn the noise
_MOST_LIGHTS = 16  # a matte object's pictures under any light span about 9 dimensions


def _low_rank(matrix: Array, known: Array, recover: Any, rank: int | None, **options: Any) -> Array:
    """The fit by `recover`, with NaN in the rows and columns that have no known cell."""
    fit = np.full_like(matrix, np.nan)
    block = np.ix_(np.flatnonzero(known.any(axis=1)), np.flatnonzero(known.any(axis=0)))
    matrix, known, fit[block] = matrix[block], known[block], 0
    if matrix[known].any():
        # A limit that is no failure: the picture has long stopped changing by then.
        options.setdefault("callback", lambda step: step.iteration >= _STEPS)
        bound = "auto" if rank is None else min(rank, *matrix.shape)
        fit[block] = recover(observe(matrix, mask=known), bound, **options).matrix.toarray()
    return fit


def _has_low_rank(image: Array, known: Array, robust: bool) -> bool:
    """Whether a low-rank fit predicts hidden pixels clearly better than their neighbours do."""
    image, known = image[..., :1].astype(np.float32), known[..., :1]
    hidden, cells = np.zeros(known.shape, bool), np.flatnonzero(known)
    hidden.flat[cells[spread(len(cells), len(cells) // 50 + 1)]] = True
    rows, columns = (spread(size, _TRIED) for size in known.shape[:2])
    layers = image, known & ~hidden, hidden, masks.interpolated(image, known & ~hidden)
    matrix, shown, tested, local = (layer[rows[:, None], columns, 0] for layer in layers)
    if not tested.any() or not shown.any():
        return False
    steps: list[Step] = []
    cells_shown = int(shown.sum())

    def give_up(step: Step) -> bool:
        steps.append(step)
        sweeps = sum(taken.rank**2 for taken in steps if taken.stage == "bayes")
        return len(steps) > 200 or sweeps * cells_shown > _TRIAL_WORK

    recover = decompose if robust else complete
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would be about a fit that is only a trial
        whole = _low_rank(matrix, shown, recover, _MOST_TRIED, callback=give_up)
    errors = [np.nan_to_num(np.abs(fit - matrix)[tested], nan=1) for fit in (whole, local)]
    whole_error, local_error = (np.quantile(e, 0.8) if robust else e.mean() for e in errors)
    return bool(whole_error < 0.5 * local_error)


def _picture(image: Array, known: Array, rank: int | None, robust: bool) -> tuple[Array, Array]:
    """The estimate of one picture, and the pixels that it leaves as they were."""
    plain = known
    if robust:
        known = known & ~blemishes.ink(image, known)
        plain = known & ~blemishes.impulses(image, known)
    if not rank and not _has_low_rank(image, plain, robust):
        return inpaint(image, plain), plain
    recover, bound = decompose if robust else complete, rank or _MOST_TRIED
    channels = range(image.shape[2])
    fit = np.dstack([_low_rank(image[..., c], known[..., c], recover, bound) for c in channels])
    return inpaint(fit, ~np.isnan(fit)), known & (not robust)


def _unshaded(matrix: Array, known: Array, rank: int | None) -> Array:
    """The robust fit of pixels x pictures."""
    probes = spread(len(matrix), PROBES)
    values, seen = matrix[probes].T, known[probes].T
    mixes = best_mixes(values, seen, rank)
    misfit = np.abs(values - mixes @ robust_fit(mixes, values, seen))[seen]
    if mixes.shape[1] == 1 or np.quantile(misfit, 0.75) < 4 * NOISE:
        fit = robust_fit(mixes, matrix.T, known.T).T @ mixes.T
        return np.where(known.any(axis=1, keepdims=True), fit, np.nan)
    # Light on a solid has no sharp rank, and a plain fit then takes in shadows and turns grainy.
    # Principal component pursuit does neither.
    penalty = Nuclear(float(np.sqrt(known.mean() * max(known.shape))))
    options = {"penalty": penalty, "solver": ALM(schedule="geometric", growth=1.3), "tol": 1e-4}
    return _low_rank(matrix, known, decompose, rank or _MOST_LIGHTS, **options)


def _stack(images: Array, known: Array, rank: int | None, robust: bool) -> tuple[Array, Array]:
    """As `_picture`, for pictures of one scene, each of which is a column of the matrix."""
    if not (shown := known.any(axis=(1, 2, 3))).all():
        raise ValueError(f"No pixel of image[{shown.argmin()}] is known.")
    matrix, seen = (x.reshape(len(x), -1).T for x in (images, known))
    if robust:
        fit = _unshaded(matrix, seen, rank)
    else:
        fit = np.where(seen, matrix, _low_rank(matrix, seen, complete, rank))
    pictures = fit.T.reshape(images.shape)
    return np.array([inpaint(image, ~np.isnan(image)) for image in pictures]), known & (not robust)


def restore(
    image: Any, mask: Any = None, *, robust: bool = False, rank: int | str = "auto"
) -> Array:
    """Fill the missing pixels of a picture, or of a stack of aligned pictures of one scene.

    Parameters
    ----------
    image : array
        Height x width, with optional channels, or a stack. A last axis of up to 4 is taken for
        channels. NaN is a missing pixel.
    mask : boolean array, optional
        True where a pixel is known.
    robust : bool, default False
        Whether known pixels may be wrong too. It removes text and impulse noise from a picture,
        and shadows and highlights from a stack.
    rank : int or "auto"
        An upper bound on the rank of each channel, or of the stack. With "auto", a picture that
        is not low-rank as a whole is restored from groups of like patches, which are.

    Returns
    -------
    array
        A new one, of the same shape and type. Unless `robust`, known pixels are unchanged.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> cloth = rng.random((60, 2)) @ rng.random((2, 80))
    >>> known = rng.random(cloth.shape) < 0.5
    >>> np.allclose(restore(cloth * known, known), cloth)
    True
    """
    bound = check_most(rank)
    opencv()
    stack = check_stack(image, "image", mask=mask, least=1)
    if stack.known is None and not robust:
        return stack.pixels.reshape(stack.shape).copy()
    check_memory(60 * stack.pixels.size, f"Restoring pictures of shape {stack.shape}", "Crop them.")
    known = np.ones(stack.pixels.shape, bool) if stack.known is None else stack.known
    pixels = stack.scaled(stack.peak, stack.float_type)
    with using_threads():
        if len(stack) == 1:
            fit, kept = _picture(pixels[0], known[0], bound, bool(robust))
        else:
            fit, kept = _stack(pixels, known, bound, bool(robust))
    restored = np.where(kept, stack.pixels, as_type(fit * stack.peak, stack.pixels.dtype))
    return restored.reshape(stack.shape)
