"""The gallery's gradient flows in 2D by spectral methods. Nothing here uses the LDG solver."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import fft
from scipy.special import j0

type Spectral = Callable[[np.ndarray], np.ndarray]


def exponential_steps(
    linear: np.ndarray, rest: Spectral, state: np.ndarray, dt: float, times: Sequence[float]
) -> Iterator[np.ndarray]:
    """Solve state' = linear · state + rest(state) by Cox and Matthews' formula of order 4."""
    # The means over a circle avoid cancellation, as in Kassam and Trefethen.
    z = dt * linear[..., None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    half, whole, growth = np.exp(dt * linear / 2), np.exp(dt * linear), np.exp(z)
    weights = [
        (np.exp(z / 2) - 1) / z,
        (-4 - z + growth * (4 - 3 * z + z**2)) / z**3,
        (2 + z + growth * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + growth * (4 - z)) / z**3,
    ]
    q, first, middle, last = (dt * weight.mean(axis=-1).real for weight in weights)
    for span in np.diff([0, *times]):
        for _ in range(round(span / dt)):
            at_state = rest(state)
            a = half * state + q * at_state
            at_a = rest(a)
            at_b = rest(half * state + q * at_a)
            at_c = rest(half * a + q * (2 * at_b - at_state))
            state = whole * state + first * at_state + 2 * middle * (at_a + at_b) + last * at_c
        yield state


def spinodal_datum(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.01 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


def spinodal(times: Sequence[float], modes: int = 256, dt: float = 0.1) -> list[float]:
    """The energy of PFHub's benchmark 1b at these times, by cosines."""
    line = (np.arange(modes) + 0.5) * 200 / modes
    squares = np.add.outer(*[(np.pi * np.arange(modes) / 200) ** 2] * 2)

    def rest(state: np.ndarray) -> np.ndarray:
        c = fft.idctn(state, norm="ortho")
        return -5 * squares * fft.dctn(10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c), norm="ortho")

    first = fft.dctn(spinodal_datum(line[:, None], line), norm="ortho")
    energies = []
    for state in exponential_steps(-10 * squares**2, rest, first, dt, times):
        c = fft.idctn(state, norm="ortho")
        densities = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + squares * state**2
        energies.append(float(densities.sum() * (200 / modes) ** 2))
    return energies


def _torus(length: float, modes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coordinates x and y, and the wave vectors as (axis, mode, mode)."""
    line = np.arange(modes) * length / modes
    frequencies = fft.fftfreq(modes, length / modes), fft.rfftfreq(modes, length / modes)
    return line[:, None], line, 2 * np.pi * np.array(np.meshgrid(*frequencies, indexing="ij"))


def dewetting(end: float, modes: int = 64, dt: float = 0.002) -> float:
    """The film's energy at that time."""
    x, y, k = _torus(24, modes)
    squares = (k**2).sum(axis=0)
    linear = -8 * squares**2  # That is about the largest mobility.

    def rest(state: np.ndarray) -> np.ndarray:
        h = fft.irfft2(state)
        ratio = 0.2 / h
        pressure = fft.rfft2(2 * ratio**2 * (1 - ratio) / h) + squares * state
        flux = fft.rfft2(h**3 * fft.irfft2(1j * k * pressure))
        return (1j * k * flux).sum(axis=0) - linear * state

    first = 0.6 + 0.05 * np.cos(np.pi * x / 6) * np.cos(np.pi * y / 12)
    first += 0.04 * np.sin(np.pi * (x + 2 * y) / 12) + 0.03 * np.cos(np.pi * y / 6)
    (state,) = exponential_steps(linear, rest, fft.rfft2(first), dt, [end])
    ratio, slopes = 0.2 / fft.irfft2(state), fft.irfft2(1j * k * state)
    return float(np.mean(2 * (ratio**3 / 3 - ratio**2 / 2) + (slopes**2).sum(axis=0) / 2) * 24**2)


def cell_sorting(end: float, modes: int = 64, dt: float = 0.1) -> float:
    """The integral of the product of the two densities at that time."""
    x, y, k = _torus(6, modes)
    x, y, squares = x - 3, y - 3, (k**2).sum(axis=0)
    r, weights = np.polynomial.legendre.leggauss(100)
    r, weights = (1 + r) / 2, weights / 2
    kernel = j0(np.sqrt(squares)[..., None] * r) @ (6 * (1 - r) * r * weights)
    adhesion = np.array([[0.7, 0.35], [0.35, 0.35]])

    def rest(state: np.ndarray) -> np.ndarray:
        rho = fft.irfft2(state)[:, None]
        slopes = fft.irfft2(1j * k * state[:, None])
        pull = fft.irfft2(1j * k * (kernel * np.tensordot(adhesion, state, 1))[:, None])
        crossed = 0.06 * (rho * slopes[::-1] - rho[::-1] * slopes)
        return (1j * k * fft.rfft2(crossed - rho * (1 - rho.sum(axis=0)) * pull)).sum(axis=1)

    clump = np.exp(-(((x**2 + y**2) / 4) ** 3))
    first = [0.01 + 0.3 * clump * (1 + 0.3 * np.sin(2 * x) * np.cos(3 * y)), 0.01 + 0.4 * clump]
    (state,) = exponential_steps(-0.06 * squares, rest, fft.rfft2(first), dt, [end])
    return float(fft.irfft2(state).prod(axis=0).mean() * 36)
