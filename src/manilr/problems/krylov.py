"""The top of a symmetric spectrum, from products alone: block Lanczos, reorthogonalised."""

from collections.abc import Callable

import numpy as np

from manilr.kernels import linalg
from manilr.support.types import Array, Pair

SPARE = 2  # extra columns, which make the last wanted ones converge


def top_eigenpairs(multiply: Callable[[Array], Array], block: Array, depth: int) -> Pair:
    """The greatest eigenvalues, falling, and their vectors: one for each column of `block`.

    It takes `depth` products, and does about as well as the power method in `depth**2`.
    """
    size, count = block.shape
    if count * depth >= size:  # the Krylov space would be everything
        basis = np.eye(size, dtype=block.dtype)
        images = np.hstack([multiply(basis[:, k : k + count]) for k in range(0, size, count)])
    else:
        basis = linalg.qr(block)[0]
        images = multiply(basis)
        for _ in range(depth - 1):
            block = images[:, -count:]
            for _ in range(2):  # what is left of a block that has converged is rounding error
                block = linalg.qr(linalg.reject(basis, block))[0]
            basis, images = np.hstack([basis, block]), np.hstack([images, multiply(block)])
    values, vectors = np.linalg.eigh(linalg.symmetric(basis.T @ images))
    return values[::-1][:count], basis @ vectors[:, ::-1][:, :count]
