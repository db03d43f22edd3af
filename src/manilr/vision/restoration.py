"""Restoration: missing pixels filled, and text, impulses or shadows removed."""

import warnings
from typing import Any

import numpy as np

from manilr.api.recovery import complete, decompose
from manilr.kernels.threads import using_threads
from manilr.observations import observe
from manilr.support.checks import check_count, check_memory
from manilr.support.types import Array
from manilr.vision import blemishes, masks
from manilr.vision.patches import inpaint
from manilr.vision.stack import as_type, check_stack, opencv, spread

_TRIED = 640  # rows and columns on which a picture is tried for low rank
_MOST_TRIED = 64  # the rank at which that trial gives up
_LIGHTS = 9  # the dimension of a matte object's pictures under any light (Basri and Jacobs)


def _within(steps: int) -> dict[str, Any]:
    """A limit that is no failure: the picture has long stopped changing by then."""
    return {"callback": lambda step: step.iteration >= steps}


def _low_rank(matrix: Array, known: Array, rank: int | None, robust: bool, steps: int) -> Array:
    """The low-rank fit, with NaN in the rows and columns that have no known cell."""
    fit, block = np.full_like(matrix, np.nan), np.ix_(known.any(axis=1), known.any(axis=0))
    matrix, known = matrix[block], known[block]
    if not matrix[known].any():
        fit[block] = 0
        return fit
    bound = "auto" if rank is None else min(rank, *matrix.shape)
    recover = decompose if robust else complete
    fit[block] = recover(observe(matrix, mask=known), bound, **_within(steps)).matrix.toarray()
    return fit


def _has_low_rank(image: Array, known: Array, robust: bool) -> bool:
    """Whether a low-rank fit predicts hidden pixels clearly better than their neighbours do."""
    image, known = image[..., :1], known[..., :1]
    hidden = known & (np.random.default_rng(0).random(known.shape) < 0.02)
    block = np.ix_(*(spread(size, _TRIED) for size in known.shape[:2]), [0])
    matrix, shown, tested = (x[block][..., 0] for x in (image, known & ~hidden, hidden))
    if not tested.any() or not shown.any():
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a fit that is only a trial
        whole = _low_rank(matrix.astype(np.float32), shown, _MOST_TRIED, robust, 100)
    local = masks.interpolated(image, known & ~hidden)[block][..., 0]
    errors = [np.nan_to_num(np.abs(fit - matrix)[tested], nan=1) for fit in (whole, local)]
    whole_error, local_error = (np.quantile(e, 0.7) if robust else e.mean() for e in errors)
    return bool(whole_error < 0.5 * local_error)


def _picture(image: Array, known: Array, rank: int | None, robust: bool) -> tuple[Array, Array]:
    """The estimate of one picture, and the pixels that it leaves as they were."""
    if robust and (whole := masks.over_channels(np.logical_and, known)).any():
        known = known & ~blemishes.ink(image, whole)[..., None]
    if rank or _has_low_rank(image, known, robust):
        channels = zip(np.moveaxis(image, 2, 0), np.moveaxis(known, 2, 0), strict=True)
        fit = np.dstack([_low_rank(*channel, rank, robust, 1000) for channel in channels])
        kept = known & (not robust)
        return inpaint(np.where(kept, image, fit), ~np.isnan(fit)), kept
    if robust:
        known = (
            known
            & ~blemishes.impulses(image, masks.over_channels(np.logical_and, known))[..., None]
        )
    return inpaint(image, known), known


def _stack(images: Array, known: Array, rank: int | None, robust: bool) -> tuple[Array, Array]:
    """The same for pictures of one scene, each of which is a column of the matrix."""
    if not (seen := known.any(axis=(1, 2, 3))).all():
        raise ValueError(f"No pixel of picture {seen.argmin()} is known.")
    columns = (np.ascontiguousarray(x.reshape(len(x), -1).T) for x in (images, known))
    bound = rank or (min(_LIGHTS, max(len(images) // 3, 1)) if robust else None)
    fit = _low_rank(*columns, bound, robust, 200).T.reshape(images.shape)
    kept = known & (not robust)
    fit = np.where(kept, images, fit)
    return np.array([inpaint(image, ~np.isnan(image)) for image in fit]), kept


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
    bound = None if rank == "auto" else check_count(rank, "rank")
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
