"""Gaussian process regression with a Matérn 5/2 kernel and a length scale for each input.

It serves only host problems, so it is written in NumPy: it compiles nothing, and its matrices grow with the
points that are known.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

# Log-normal priors, as medians and deviations of the logarithm. Lengths are in units of the box's diagonal.
_LENGTH, _NOISE = (0.5, 1.5), (1e-4, 3.0)
_LEAST_NOISE = 1e-8  # of the variance, so that the kernel matrix always factorises
_MOST_ITERATIONS, _MOST_FITTED = 20, 100  # the length scales are fitted to that many points, to be quick


@functools.cache
def blas_threads() -> Any:
    """Their controller. On matrices this small, several threads take three times as long as one."""
    import scipy.optimize  # noqa: F401  # it has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class GaussianProcess(NamedTuple):
    """Of one or more outputs that share a kernel, each with a mean and a variance of its own."""

    sites: np.ndarray  # the inputs, in length scales
    lengths: np.ndarray
    whitening: np.ndarray  # the inverse of the kernel matrix's Cholesky factor
    level: np.ndarray
    whitened: np.ndarray  # the outputs less their level

    @classmethod
    def fit(cls, u: np.ndarray, y: np.ndarray) -> "GaussianProcess":
        """With the likeliest length scales and noise, for inputs `u` that span about 1."""
        from scipy.optimize import minimize  # it is slow to import, and few runs need it

        level, n_inputs = y.mean(axis=0), u.shape[1]
        median, deviation = np.repeat([_LENGTH, _NOISE], [n_inputs, 1], axis=0).T
        best = centre = np.log(median * np.append(np.full(n_inputs, n_inputs**0.5), 1))
        rows = np.linspace(0, len(u) - 1, min(len(u), _MOST_FITTED)).astype(int)
        varied = (y[rows] - level)[:, np.ptp(y[rows], axis=0) > 0]

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = negative_log_likelihood(centre + z * deviation, u[rows], varied)
            return value + z @ z / 2, gradient * deviation + z

        if varied.size:
            varied, options = varied / abs(varied).max(axis=0), {"maxiter": _MOST_ITERATIONS, "ftol": 1e-4}
            found = minimize(loss, 0 * centre, jac=True, bounds=[(-4, 4)] * len(centre), options=options)
            best = centre + found.x * deviation
        sites = u / (lengths := np.exp(best[:-1]))
        whitening = _whitening(_matern(sites, sites)[0], np.exp(best[-1]))
        return cls(sites, lengths, whitening, level, whitening @ (y - level))

    def predict(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each output, without the noise."""
        shared = _matern(u / self.lengths, self.sites)[0] @ self.whitening.T
        unexplained = (1 - (shared**2).sum(axis=1, keepdims=True)).clip(min=0)
        return self.level + shared @ self.whitened, np.sqrt(unexplained * (self.whitened**2).mean(axis=0))


def negative_log_likelihood(logs: np.ndarray, u: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Less a constant, and its gradient, in the logarithms of the length scales and of the noise.

    Each column of `y` has mean 0, and the variance that is likeliest for it.
    """
    (n, count), sites, noise = y.shape, u / np.exp(logs[:-1]), np.exp(logs[-1])
    kernel, decay = _matern(sites, sites)
    whitening = _whitening(kernel, noise)
    inverse = whitening.T @ whitening
    weights = inverse @ y
    misfits = (y * weights).sum(axis=0)
    value = n / 2 * np.log(misfits).sum() - count * np.log(whitening.diagonal()).sum()
    by_entry = (count * inverse - n * (weights / misfits) @ weights.T) / 2
    pulls = by_entry * decay
    by_length = 2 * (pulls.sum(axis=0) @ sites**2 - (sites * (pulls @ sites)).sum(axis=0))
    return value, np.append(by_length, noise * by_entry.trace())


def _matern(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel, and its derivative in minus half the squared distance."""
    r = np.sqrt(5 * ((a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1)[None, :] - 2 * a @ b.T).clip(min=0))
    falling = np.exp(-r)
    return (1 + r + r**2 / 3) * falling, 5 / 3 * (1 + r) * falling


def _whitening(kernel: np.ndarray, noise: float) -> np.ndarray:
    from scipy.linalg.lapack import dtrtri

    return dtrtri(np.linalg.cholesky(kernel + (noise + _LEAST_NOISE) * np.eye(len(kernel))), lower=True)[0]
