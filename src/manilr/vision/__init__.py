"""Pictures and video: backgrounds, restoration, ghost-free HDR and alignment.

An image is an array of height x width, with an optional last axis of up to four channels. A stack
or a video adds a first axis. These functions need the ``vision`` extra.
"""

from manilr.vision.alignment import Alignment, align
from manilr.vision.background import Separation, separate_background
from manilr.vision.hdr import Merged, merge_hdr
from manilr.vision.restoration import restore
from manilr.vision.tracker import BackgroundTracker

__all__ = [
    "Alignment",
    "BackgroundTracker",
    "Merged",
    "Separation",
    "align",
    "merge_hdr",
    "restore",
    "separate_background",
]
