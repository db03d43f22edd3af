"""The Bayes loop as a value of `solver`."""

from dataclasses import dataclass

from manilr.support.checks import check_count


@dataclass(frozen=True, kw_only=True)
class VariationalBayes:
    """A fit that learns its own penalty, noise and rank, and gives error bars.

    `complete` turns to it when the data shows noise. Name it to use its options, or to skip the
    search for an exact fit. It needs a smooth loss on entries of the matrix, and no other penalty.

    Parameters
    ----------
    column_noise : bool, default False
        Whether each column has a noise level of its own, as in factor analysis. It needs the
        squared loss. By default the evidence chooses the noise model.
    max_rank : int, optional
        Lets `solve` grow from its `rank` to this. In `complete`, the lower of the two is the bound.
    """

    column_noise: bool = False
    max_rank: int | None = None

    def __post_init__(self) -> None:
        if self.max_rank is not None:
            check_count(self.max_rank, "max_rank")
