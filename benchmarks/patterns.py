"""The gallery's scratch assay and its patterns, by other methods than the LDG solver."""

import csv
from pathlib import Path

import numpy as np
from energies.spectral import exponential_steps
from scipy import fft, sparse, special
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares

SEEDED = {"sparse": 2e-4, "medium": 5e-4, "dense": 1e-3}
HOURS = [12, 24, 36, 48]
PLACES = np.arange(25, 1000, 100)


def second_differences(values: np.ndarray) -> np.ndarray:
    """Along the first axis, for cells of width 1 between closed walls."""
    fluxes = np.diff(values, axis=0)
    result = np.zeros(values.shape)
    result[:-1] += fluxes
    result[1:] -= fluxes
    return result


def scratch_densities(D: float, r: float, cells: int = 1000) -> np.ndarray:
    """The densities by finite volumes, for each experiment, hour and place in turn."""
    x = (np.arange(cells) + 0.5) * 1000 / cells

    def rates(u: np.ndarray, _: float) -> np.ndarray:
        return D * (cells / 1000) ** 2 * second_differences(u) + r * u * (1 - u / 1.7e-3)

    densities = []
    for seeded in SEEDED.values():
        course = odeint(
            rates, seeded * (x > 250), [0, *HOURS], ml=1, mu=1, rtol=1e-9, atol=1e-14, mxstep=10**5
        )
        densities += [np.interp(PLACES, x, u) for u in course[1:]]
    return np.ravel(densities)


def write_scratch_data(path: Path) -> None:
    """Make data for D = 1000 and r = 0.05, with the noise of counting cells."""
    clean = scratch_densities(1000, 0.05)
    deviations = np.sqrt((clean + 1e-5) / 4e5)
    noisy = clean + deviations * np.random.default_rng(0).normal(size=len(clean))
    keys = [(name, t, x) for name in SEEDED for t in HOURS for x in PLACES]
    rows = zip(keys, noisy, deviations, strict=True)
    lines = [f"{name},{t},{x},{u:.2e},{deviation:.1e}" for (name, t, x), u, deviation in rows]
    path.write_text("\n".join(["experiment,t,x,u,u_sd", *lines, ""]))


def scratch_fit(path: Path) -> np.ndarray:
    """SciPy's values of D and r for the data in that file."""
    rows = list(csv.DictReader(path.read_text().splitlines()))
    measured, deviations = (np.array([float(row[key]) for row in rows]) for key in ("u", "u_sd"))
    best = least_squares(
        lambda values: (scratch_densities(*values) - measured) / deviations,
        [500, 0.1],
        x_scale=[500, 0.1],
        diff_step=1e-5,
    )
    return best.x


def spiral(modes: int = 256, dt: float = 0.005) -> float:
    """The mass of u at t = 10, by cosines."""
    line = (np.arange(modes) + 0.5) * 40 / modes
    x, y = np.meshgrid(line, line, indexing="ij")
    squares = np.add.outer(*[(np.pi * np.arange(modes) / 40) ** 2] * 2)

    # The state has the cosines of u, and the values of v.
    def rest(state: np.ndarray) -> np.ndarray:
        u, v = fft.idctn(state[0], norm="ortho"), state[1]
        return np.array([fft.dctn(u * (1 - u) * (u - (v + 0.02) / 0.75) / 0.04, norm="ortho"), u])

    first = [fft.dctn((1 + np.tanh(y - 20)) / 2, norm="ortho"), 0.75 / 4 * (1 - np.tanh(x - 20))]
    linear = np.array([-squares, -np.ones(squares.shape)])
    (last,) = exponential_steps(linear, rest, np.array(first), dt, [10])
    return float(fft.idctn(last[0], norm="ortho").mean() * 40**2)


def growing_line(cells: int = 1600) -> float:
    """The density u at a quarter of the length and t = 500, by finite volumes."""
    x = (np.arange(cells) + 0.5) / cells

    def rates(state: np.ndarray, t: float) -> np.ndarray:
        rho = state.reshape(cells, 2)
        u, v = rho.T
        diffusion = second_differences(rho) * [1, 40] * (cells / (4 * np.exp(0.005 * t))) ** 2
        return np.ravel(diffusion + np.c_[0.1 - u + u * u * v, 0.9 - u * u * v] - 0.005 * rho)

    first = np.c_[1 + np.cos(np.pi * x) / 10, np.full(cells, 0.9)].ravel()
    last = odeint(rates, first, [0, 500], ml=2, mu=2, rtol=1e-9, atol=1e-11, mxstep=10**5)[-1]
    return float(np.interp(0.25, x, last[::2]))


def wave_pinning(rings: int = 10, sectors: int = 160) -> float:
    """∫ a y/R at t = 200, extrapolated from polar finite volumes on two grids."""
    coarse, fine = (_polarity(k * rings, k * sectors) for k in (1, 2))
    return (4 * fine - coarse) / 3


def _polarity(rings: int, sectors: int) -> float:
    """The last ring is half as wide, and has its node on the membrane."""
    R, angle = 5.0, 2 * np.pi / sectors
    nodes = (np.arange(rings) + 0.5) * R / (rings - 0.5)
    edges = np.r_[0, (nodes[1:] + nodes[:-1]) / 2, R]
    areas = np.diff(edges**2) / 2
    steps = np.diff(np.eye(rings), axis=0)
    outwards = -steps.T @ (steps * (edges[1:-1] / np.diff(nodes))[:, None]) / areas[:, None]
    turn = sparse.csr_array(np.roll(np.eye(sectors), 1, axis=0))
    around = (turn + turn.T - 2 * sparse.eye_array(sectors)) / angle**2
    in_bulk = sparse.kron(outwards, sparse.eye_array(sectors))
    in_bulk += sparse.kron(np.diag(np.diff(edges) / nodes / areas), around)
    diffusion = sparse.block_diag([10 * in_bulk, 0.1 / R**2 * around], "csr")

    def rates(_: float, state: np.ndarray) -> np.ndarray:
        b, a = state[-2 * sectors :].reshape(2, sectors)
        activation = (0.067 + a**2 / (1 + a**2)) * b - a
        result = diffusion @ state
        result[-2 * sectors :] += np.r_[-R / areas[-1] * activation, activation]
        return result

    sines = np.sin(angle * np.arange(sectors))
    start = np.r_[np.full(rings * sectors, 2.0), 0.2683 + 1.5 * np.exp(R**2 * (sines - 1))]
    pattern = abs(diffusion) + sum(sparse.eye_array(len(start), k=k) for k in (-sectors, sectors))
    options = {"jac_sparsity": pattern, "rtol": 1e-7, "atol": 1e-9, "t_eval": [200]}
    last = solve_ivp(rates, (0, 200), start, "BDF", **options).y[:, -1]
    return float(last[-sectors:] @ sines * R * angle)


def sphere_spots(degree: int = 40, dt: float = 2.5e-4) -> float:
    """∫u² at the end of demos/sphere_spots.py, in spherical harmonics up to this degree."""
    heights, weights = np.polynomial.legendre.leggauss(2 * degree)
    longitudes = np.linspace(0, 2 * np.pi, 4 * degree, endpoint=False)
    # As (l, m, latitude), for m from 0 on.
    legendre = special.sph_legendre_p_all(degree, degree, np.arccos(heights))[0, :, : degree + 1]

    def analysed(values: np.ndarray) -> np.ndarray:
        waves = fft.rfft(values, norm="forward")[..., : degree + 1]
        return np.einsum("lmk,ikm->ilm", 2 * np.pi * weights * legendre, waves)

    def on_grid(modes: np.ndarray) -> np.ndarray:
        waves = np.einsum("lmk,ilm->ikm", legendre, modes)
        return fft.irfft(waves, len(longitudes), norm="forward")

    def reactions(modes: np.ndarray) -> np.ndarray:
        u, v = on_grid(modes)
        return analysed(150 * np.array([0.1 - u + u**2 * v, 0.9 - u**2 * v]))

    z = heights[:, None]
    x, y = np.sqrt(1 - z**2) * np.array([np.cos(longitudes), np.sin(longitudes)])[:, None]
    ripple = np.sin(5 * x + 1) * np.sin(4 * y + 2) * np.sin(3 * z + 4) / 9
    start = analysed(np.array([1 + ripple, np.full(ripple.shape, 0.9)]))
    degrees = np.arange(degree + 1.0)[:, None]
    linear = -np.array([1, 20])[:, None, None] * degrees * (degrees + 1)
    (last,) = exponential_steps(linear, reactions, start, dt, [0.5])
    return float(2 * np.pi * weights @ (on_grid(last)[0] ** 2).mean(axis=1))
