"""Giving a filled number the digits and the spelling of the others in its column."""

import re
import sys
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import TypeVar

import numpy as np

_T = TypeVar("_T")

_CELLS_JUDGED = 200
_FEWEST_SIGNIFICANT = 3
_NUMBER = re.compile(
    r"(?P<before>\D*?)(?P<digits>[.,]?\d(?:[\d.,'\u2019\u00a0\u202f ]*\d)?)"
    r"(?:(?P<letter>[eEdD])(?P<power>[+-]?\d+))?(?P<after>(?:\D.*)?)"
)
_MINUS = re.compile("[-\u2212()]")


def spread(size: int) -> np.ndarray:
    """Enough positions to judge a column by, evenly spaced."""
    return np.linspace(0, size - 1, min(size, _CELLS_JUDGED)).astype(np.intp)


def commonest(choices: Iterable[_T], default: _T) -> _T:
    counts = Counter(choices)
    return max(counts, key=counts.__getitem__, default=default)


def rounded(values: np.ndarray, observed: np.ndarray, style: "Style") -> np.ndarray:
    """`values`, to as many decimals or significant digits as the `observed` numbers were given."""
    if not len(observed):
        return values
    precision = np.finfo(observed.dtype).precision
    fractions = observed[observed % 1 != 0]
    digits, decimals = _digits(fractions, precision)
    if digits >= precision:  # These were computed, and never rounded.
        return values
    digits = max(digits, _digits(observed[observed != 0], precision)[0], _FEWEST_SIGNIFICANT)
    # The digits that stand before the decimal mark: 2 in 12.5, and -1 in 0.0125
    leading = np.floor(np.log10(np.abs(np.where(values, values, 1)))) + 1
    largest = np.floor(np.log10(np.abs(observed).max() or 1)) + 1
    if style.significant:
        places = style.significant - leading
    elif 0 < decimals <= style.decimals:  # The text shows final zeros, which the values do not.
        places = np.full(len(values), style.decimals)
    elif len(observed) == 1:  # One number shows no habit.
        places = np.maximum(_FEWEST_SIGNIFICANT - leading, decimals)
    elif largest + decimals > digits + 1:  # Large numbers have fewer decimals than small ones.
        places = np.maximum(digits - leading, 0)
    else:
        places = np.full(len(values), decimals)
    exact = map(round, values.tolist(), places.astype(int).tolist())
    return np.fromiter(exact, float, len(values)) + 0.0  # Adding 0 turns -0 into 0.


def _digits(numbers: np.ndarray, precision: int) -> tuple[int, int]:
    """The significant digits and the decimals that are enough for nine numbers in ten."""
    counts = []
    for number in numbers[spread(len(numbers))].tolist():
        _, digits, power = Decimal(f"{number:.{precision}g}").normalize().as_tuple()
        counts.append((len(digits), max(-int(power), 0)))
    significant, decimals = np.sort(counts or [(0, 0)], axis=0)[9 * len(counts) // 10]
    return int(significant), int(decimals)


@dataclass(frozen=True)
class Style:
    """How a column of text spells its numbers.

    Attributes
    ----------
    decimal, grouping : str
        The decimal mark, and the mark between thousands.
    decimals : int
        Zeros are added to make up this many.
    positive, negative : (str, str)
        What stands before and after the digits, such as a sign, a currency or a unit.
    shift : int
        The power of ten by which the digits exceed the value: 2 where 5% was read as 0.05.
    exponent : str
        The letter of scientific notation, if that is used.
    significant : int or None
        How many digits scientific notation has.
    """

    decimal: str = "."
    grouping: str = ""
    decimals: int = 0
    positive: tuple[str, str] = ("", "")
    negative: tuple[str, str] = ("-", "")
    shift: int = 0
    exponent: str = ""
    significant: int | None = None

    @classmethod
    def of(cls, texts: Iterable[object], values: Iterable[float], decimal: str) -> "Style":
        """The style of `texts`, which were read as `values`. `decimal` is the file's mark."""
        cells = [
            (style, value)
            for text, value in zip(texts, values, strict=True)
            if isinstance(text, str) and (style := cls._of_one(text.strip(), value, decimal))
        ]
        styles = [style for style, _ in cells]
        exponent = commonest((style.exponent for style in styles), "")
        decimals = [style.decimals for style in styles if style.exponent == exponent] or [0]
        negative = commonest((style.positive for style, value in cells if value < 0), ("-", ""))
        before, after = commonest(
            (style.positive for style, value in cells if value > 0),
            (_MINUS.sub("", negative[0]), _MINUS.sub("", negative[1])),
        )
        # Either nearly all cells have the same decimals, or only whole numbers get a zero, as 5.0.
        fewest, most = (sorted(decimals)[len(decimals) * k // 50] for k in (1, 44))
        fixed = fewest == most and (exponent or fewest < sys.float_info.dig)
        padded = (fewest if fixed else min(fewest, 1)) if len(cells) > 1 else 0
        if all(value >= 0 for _, value in cells):
            negative = f"-{before.replace('+', '')}", after
        return cls(
            commonest((style.decimal for style in styles if style.decimals), decimal),
            commonest((style.grouping for style, value in cells if abs(value) >= 1000), ""),
            padded,
            (before, after),
            negative,
            commonest((style.shift for style, value in cells if value), 0),
            exponent if len(cells) > 1 else "",
            max(decimals) + 1 if exponent and len(cells) > 1 else None,
        )

    @classmethod
    def _of_one(cls, text: str, value: float, decimal: str) -> "Style | None":
        """The style in which `text` means `value`. What surrounds the digits is `positive`."""
        if not (found := _NUMBER.fullmatch(text)):
            return None
        for mark in (decimal, "," if decimal == "." else "."):
            whole, _, fraction = found["digits"].partition(mark)
            digits = re.sub(r"\D", "", whole) + "." + fraction
            if fraction and not fraction.isdecimal():
                continue
            for shift in (0, 2):
                size = float(f"{digits}e{int(found['power'] or 0) - shift}")
                if abs(size - abs(value)) <= 1e-6 * size:
                    around = found["before"], found["after"]
                    style = cls(mark, re.sub(r"\d", "", whole)[:1], len(fraction), around)
                    return replace(style, shift=shift, exponent=found["letter"] or "")
        return None

    def spell(self, value: float) -> str:
        """Every digit of `value`, in this style. NaN is an empty cell."""
        if np.isnan(value):
            return ""
        if self == _PLAIN:
            return repr(value).removesuffix(".0")
        number = Decimal(repr(abs(value))).scaleb(self.shift).normalize()
        power = ""
        if self.exponent or not -10 < number.adjusted() < 21:
            power = f"{self.exponent or 'e'}{number.adjusted():+03}"
            number = number.scaleb(-number.adjusted())
        whole, _, fraction = f"{number:,f}".partition(".")
        fraction = fraction.ljust(self.decimals, "0")
        digits = whole.replace(",", self.grouping) + (fraction and self.decimal + fraction)
        before, after = self.negative if value < 0 else self.positive
        return before + digits + power + after


_PLAIN = Style()
