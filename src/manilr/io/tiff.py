"""TIFF files, through tifffile, for the layouts that Pillow would scramble, invert or cut."""

import io
import struct
import zlib
from typing import Any

import numpy as np
from PIL.ExifTags import Base as Tag

from manilr.io.pixels import Picture, converted, exposure_of, stretched, upright, usual_type
from manilr.support.checks import check_memory, warn
from manilr.support.extras import require
from manilr.support.types import Array

SIGNATURES = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
# The values that matter here, of five tags in turn: PhotometricInterpretation, ExtraSamples,
# PlanarConfiguration, SampleFormat and NewSubfileType.
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = range(3)
_GREY_OR_RGB = _WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB
_PREMULTIPLIED, _ALPHA = 1, 2
_PLANAR = 2
_SIGNED = 2
PREVIEW_OR_MASK = 0b101
_DAMAGE = RuntimeError, LookupError, TypeError, struct.error, zlib.error


def suits_pillow(image: Any) -> bool:
    """Whether Pillow reads this TIFF rightly, or tifffile would leave its colours unconverted."""
    tags = image.tag_v2
    bits, kind = (np.max(tags.get(tag, 1)) for tag in (Tag.BitsPerSample, Tag.SampleFormat))
    photometric = tags.get(Tag.PhotometricInterpretation)
    if photometric not in _GREY_OR_RGB:
        if bits > 8:
            warn(f"A TIFF in {image.mode} is read at 8 bits, and this one has {bits}.")
        return True
    if bits > 8:
        swapped_twice = tags.prefix == b"MM" and tags.get(Tag.Compression, 1) != 1
        return photometric == _BLACK_IS_ZERO and (not swapped_twice or (bits, kind) == (16, 1))
    if image.mode == "LA":
        return tags.get(Tag.PlanarConfiguration) != _PLANAR
    return kind != _SIGNED or np.max(image) < 128  # Pillow takes signed bytes for unsigned


def warn_of_unused_bands(image: Any) -> None:
    """For a TIFF that Pillow has opened."""
    _warn_of_bands(image.tag_v2.get(Tag.SamplesPerPixel, 1), len(image.getbands()))


def _warn_of_bands(count: int, used: int) -> None:
    if count > used:
        warn(f"A TIFF has {count} bands, and all but the first {used} are left out.")


def check_one_page(count: int) -> None:
    if count > 1:
        raise ValueError(f"it holds {count} pages. Save each as a file of its own")


def _split(samples: Array, page: Any) -> tuple[Array, Array | None]:
    """The colours and the alpha."""
    count = samples.shape[2]
    extras = page.extrasamples or ([] if count % 2 or count > 4 else [_ALPHA])  # OpenCV names none
    kinds = dict(enumerate(extras, count - len(extras)))
    at = next((k for k, kind in kinds.items() if kind in (_PREMULTIPLIED, _ALPHA)), None)
    pixels = samples if at is None else np.delete(samples, at, axis=2)
    colours = 3 if page.photometric == _RGB or pixels.shape[2] == 3 else 1
    _warn_of_bands(pixels.shape[2], colours)
    pixels = pixels[..., :colours]
    if at is None:
        return pixels, None
    if kinds[at] == _PREMULTIPLIED:
        cover = converted(samples[..., [at]], np.float32)
        straight = pixels / np.where(cover > 0, cover, 1)
        if pixels.dtype.kind != "f":
            straight = straight.round().clip(max=np.iinfo(pixels.dtype).max)
        pixels = straight.astype(pixels.dtype)
    return pixels, converted(samples[..., at], np.uint8)


def _picture(page: Any) -> Picture:
    ends = np.add(page.dataoffsets, page.databytecounts)
    if ends.max() > page.parent.filehandle.size:  # some codecs would make up the rest
        raise ValueError("it is cut short")
    check_memory(page.nbytes, "This picture", "Cut it into parts.")
    samples = np.moveaxis(page.asarray(squeeze=False), 0, -1)  # the planes go beside the samples
    samples = samples.reshape(page.imagelength, page.imagewidth, -1)
    if samples.dtype.kind == "c":
        raise ValueError("it holds complex numbers")
    if samples.dtype.kind in "bu" and np.max(page.bitspersample) < 16:
        samples = stretched(samples, 2 ** np.array(page.bitspersample) - 1)
    samples = upright(samples, page.tags.valueof("Orientation", 1))
    pixels, alpha = _split(samples, page)
    if page.photometric == _WHITE_IS_ZERO:
        pixels = ~pixels if pixels.dtype.kind != "f" else np.nanmax(pixels, initial=1) - pixels
    exif = {tag.name: tag.value for tag in page.tags} | page.tags.valueof("ExifTag", {})
    for name in {"ExposureTime", "FNumber"} & set(exif):
        if isinstance(ratio := exif[name], tuple):
            exif[name] = ratio[1] and ratio[0] / ratio[1]
    profile = page.tags.valueof("InterColorProfile")
    return Picture(usual_type(pixels), alpha, *exposure_of(exif), profile)


def read_tiff(contents: bytes) -> Picture | None:
    """The picture, or None if its colours are in a code that tifffile does not convert."""
    tifffile = require("tifffile", "vision")
    try:
        with tifffile.TiffFile(io.BytesIO(contents)) as file:
            pages = [page for page in file.pages if not page.subfiletype & PREVIEW_OR_MASK]
            page = (pages or file.pages)[0]
            # Volumes, and ImageJ's large stacks, have many pictures behind one page.
            stacked = (file.imagej_metadata or {}).get("images", 1)
            check_one_page(max(len(pages), page.imagedepth, stacked))
            return _picture(page) if page.photometric in _GREY_OR_RGB else None
    except (tifffile.TiffFileError, *_DAMAGE) as error:
        raise ValueError(f"it is damaged ({error})") from error


def encode_tiff(pixels: Array, profile: bytes | None) -> bytes:
    """`pixels` are grey or RGB, and may have alpha as one more channel."""
    channels, file = pixels.shape[2], io.BytesIO()
    require("tifffile", "vision").imwrite(
        file,
        pixels[..., 0] if channels == 1 else pixels,
        photometric=_RGB if channels > 2 else _BLACK_IS_ZERO,
        planarconfig="contig" if channels > 1 else None,
        extrasamples=None if channels % 2 else [_ALPHA],
        compression="zlib",
        predictor=pixels.dtype.kind == "u",
        iccprofile=profile,
        metadata=None,
    )
    return file.getvalue()
