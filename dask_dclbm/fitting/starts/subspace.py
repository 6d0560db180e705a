"""The leading eigenvectors of an operator that can only be applied, by subspace iteration."""

from collections.abc import Callable

import numpy as np


def leading_eigenvectors(
    apply: Callable[[np.ndarray], np.ndarray],
    guess: np.ndarray,
    count: int,
    iterations: int,
    angle: float | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` eigenvectors (size, count) and their values, the largest first.

    `apply` multiplies by a symmetric matrix with no negative eigenvalue. `guess` (size, width) is
    used up; columns beyond `count` make the iterations converge sooner. They end early once the
    vectors are within about `angle` of the exact ones.
    """
    from scipy.linalg import qr

    image = guess
    for _ in range(iterations):
        basis = qr(image, mode="economic", overwrite_a=True, check_finite=False)[0]
        image = apply(basis)
        values, axes = np.linalg.eigh(basis.T @ image)
        top, wanted = values[::-1][:count], axes[:, ::-1][:, :count]
        if angle is not None:
            residuals = np.linalg.norm(image @ wanted - basis @ wanted * top, axis=0)
            if np.all(residuals <= angle * (top - values[0]) + 1e-12 * top[0]):
                break
        # The shift centres the unwanted eigenvalues on zero, so that they fade faster.
        image -= values[0] / 2 * basis
    return basis @ wanted, top
