"""A cosine spectral method in 2D, with the classical Runge-Kutta steps, as a reference."""

import numpy as np

from .jobs import NUMPY, Job

_FINE = 3000
"""Points for the initial datum, which has kinks."""


def cosines(job: Job, modes: int, steps: int) -> tuple[np.ndarray, float]:
    numbers = np.arange(modes) * np.pi

    def basis(x: np.ndarray) -> np.ndarray:
        return np.cos(np.outer(x, numbers)) * np.where(numbers, np.sqrt(2), 1)

    coarse, fine = ((np.arange(n) + 0.5) / n for n in (modes, _FINE))
    B, F, dt = basis(coarse), basis(fine), job.end / steps
    second = -(B * numbers**2) @ B.T / modes
    initial = np.array(job.initial(np.meshgrid(fine, fine, indexing="ij"), NUMPY))
    rho = B @ (F.T @ initial @ F / _FINE**2) @ B.T

    def rate(rho: np.ndarray) -> np.ndarray:
        pressure = np.array(job.pressure(rho))
        return second @ pressure + pressure @ second + job.reaction(rho)

    for _ in range(steps):
        slope, change = 0.0, 0.0
        for lead, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            slope = rate(rho + lead * dt * slope)
            change += weight * slope
        rho = rho + dt / 6 * change
    x, y = (basis(along) @ B.T / modes for along in job.points.T)
    return np.einsum("pa,iab,pb->pi", x, rho, y), np.nan
