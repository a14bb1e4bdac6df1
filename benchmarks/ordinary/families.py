"""The kinds of problem. Each has one structure, and random numbers."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from .dice import Dice
from .statement import BOLTZMANN, FILLING, LOGISTIC, SIGNED, Exchange, Formula, Profile, Statement

CLOSED = (None, None)


def diagonal(*entries: Any) -> list:
    return [[e if i == j else 0 for j in range(len(entries))] for i, e in enumerate(entries)]


def linear(_: Any, p: SimpleNamespace) -> list:
    return diagonal(*p.D)


def lotka_volterra(rho: Any, p: SimpleNamespace) -> list:
    size = range(len(p.growth))
    return [rho[i] * (p.growth[i] - sum(p.b[i][j] * rho[j] for j in size)) for i in size]


def heat(d: Dice) -> Statement:
    entropy = d.pick(BOLTZMANN, BOLTZMANN, LOGISTIC)
    source = [d.source()] if entropy == BOLTZMANN else []
    return Statement(
        [entropy], {"D": [1]}, linear, None, [d.datum()], [d.walls()], d.duration(), source
    )


def porous_medium(d: Dice) -> Statement:
    background = d.pick(0.0, d.log(1e-12, 1e-2), d.log(1e-5, 1e-2))
    wetted = d.chance(0.5)
    return Statement(
        [BOLTZMANN],
        {"m": d.pick(0.5, 1, 1.5, 2, 3, 4), "decay": d.pick(0, 0, d.log(0.1, 5))},
        lambda rho, p: [[rho[0] ** p.m]],
        lambda rho, p: [-p.decay * rho[0]],
        [Profile(background) if wetted else d.patch(1.0, background)],
        [d.fed() if wetted else d.walls()],
        d.duration(0.02, 5),
        [d.source()],
    )


def saturation(d: Dice) -> Statement:
    """Diffusion that stops at the full edge, and for some at the empty one too."""
    return Statement(
        [LOGISTIC],
        {"dry": d.pick(0, 1), "m": d.pick(1, 2), "n": d.pick(0.5, 1, 2, 3)},
        lambda rho, p: [[(p.dry + rho[0] ** p.m) * (1 - rho[0]) ** p.n]],
        None,
        [d.pick(d.datum(), d.shape(1.0), Profile(1 - d.pick(0.0, d.log(1e-8, 1e-2))))],
        [d.walls()],
        d.duration(0.02, 5),
    )


def decay_chain(d: Dice) -> Statement:
    rates = d.log(1, 100, 2)
    return Statement(
        [BOLTZMANN] * 2,
        {"D": d.log(0.02, 1, 2), "k": rates},
        linear,
        lambda rho, p: [-p.k[0] * rho[0], p.k[0] * rho[0] - p.k[1] * rho[1]],
        [d.shape(1.0), d.datum()],
        [(d.drain(), d.drain()) for _ in rates],
        d.uniform(2, 55) / rates[0],
    )


def regrowth(d: Dice) -> Statement:
    """A poison kills a population by up to twenty orders and fades. The population returns."""
    depth, fading = d.uniform(5, 46), d.log(0.5, 3)
    return Statement(
        [BOLTZMANN] * 2,
        {"D": d.log(0.05, 1, 2), "kill": depth * fading, "fading": fading},
        linear,
        lambda rho, p: [
            rho[0] * (4 * p.fading * (1 - rho[0]) - p.kill * rho[1]),
            -p.fading * rho[1],
        ],
        [d.shape(d.level()), Profile(1.0, ripple=d.uniform(0, 0.3), frequency=d.uniform(1, 4))],
        [(None, d.pick(None, Exchange(0, d.log(0.03, 1)))), CLOSED],
        depth / (4 * fading) * d.uniform(0.5, 1.6),
    )


def invasion(d: Dice) -> Statement:
    length, seed = d.log(15, 150), d.pick(1.0, d.level(), d.tiny())
    start = Profile(seed, centre=0, radius=1 / 8 if d.aligned else d.uniform(0.04, 0.2))
    return Statement(
        [d.pick(BOLTZMANN, LOGISTIC)],
        {"D": [length**-2]},
        linear,
        lambda rho, _: [rho[0] * (1 - rho[0])],
        [start],
        [(None, d.pick(None, 0.0))],
        d.uniform(0.1, 0.4) * length - np.log(seed) * d.uniform(0, 1),
    )


def sharp_wave(d: Dice) -> Statement:
    length = d.log(5, 40)
    return Statement(
        [d.pick(BOLTZMANN, LOGISTIC)],
        {"D": length**-2, "m": d.pick(0.5, 1, 1, 2)},
        lambda rho, p: [[p.D * rho[0] ** p.m]],
        lambda rho, _: [rho[0] * (1 - rho[0])],
        [d.patch(d.level())],
        [(d.pick(None, None, 0.0, 1.0), None)],
        d.uniform(0.15, 0.7) * length,
    )


def predator_prey(d: Dice) -> Statement:
    """The predator is absent, a tiny seed or established. A wall may let some in."""
    height = d.pick(0.0, 0.0, d.tiny(), d.tiny(), d.level())
    entry = Exchange(d.log(1e-10, 1e-2), 0) if d.chance(0.25) else None
    return Statement(
        [BOLTZMANN] * 2,
        {
            "D": d.log(3e-3, 1, 2),
            "growth": [1, -d.uniform(0.2, 0.7)],
            "b": [[1, d.uniform(0.5, 2)], [-d.uniform(1, 2.5), 0]],
        },
        linear,
        lotka_volterra,
        [d.shape(d.level()), d.shape(height)],
        [(None, d.pick(None, d.drain())), (entry, None)],
        d.duration(3, 60),
    )


def binding(d: Dice) -> Statement:
    """A solute binds to sites that do not move. The second species is the share that is taken."""

    def reaction(rho: Any, p: SimpleNamespace) -> list:
        rate = p.on * rho[0] * (1 - rho[1]) - p.off * rho[1]
        return [-p.sites * rate, rate]

    on, sites, loaded = d.log(10, 1e6), d.log(0.1, 30), d.chance(0.3)
    return Statement(
        [BOLTZMANN, d.pick(BOLTZMANN, LOGISTIC)],
        {"D": 1, "on": on, "off": on * d.log(1e-2, 10), "sites": sites},
        lambda _, p: diagonal(p.D, 0),
        reaction,
        [d.pick(Profile(), d.datum()), d.shape(d.level()) if loaded else Profile()],
        [d.walls() if loaded else d.fed(), CLOSED],
        d.duration(0.01, 1) * (1 + sites),
    )


def annihilation(d: Dice) -> Statement:
    """A + B → C, where C may be a precipitate."""

    def reaction(rho: Any, p: SimpleNamespace) -> list:
        rate = p.k * rho[0] * rho[1]
        return [-rate, -rate, rate]

    mobile = d.chance(0.5)
    return Statement(
        [BOLTZMANN] * 3,
        {"D": [1, d.log(0.1, 2), mobile * d.log(0.05, 1)], "k": d.log(10, 1e5)},
        linear,
        reaction,
        [d.datum(), d.datum(), Profile()],
        [(d.feed(), None), (None, d.pick(None, d.feed())), (None, d.drain() if mobile else None)],
        d.duration(0.02, 2),
    )


def monod(d: Dice) -> Statement:
    """A film that does not move takes up a substrate, and grows on it."""

    def reaction(rho: Any, p: SimpleNamespace) -> list:
        uptake = rho[1] * rho[0] / (p.K + rho[0])
        return [-p.k * uptake, p.growth * uptake * (1 - rho[1])]

    growth = d.pick(0, d.log(0.1, 5))
    return Statement(
        [BOLTZMANN] * 2,
        {"D": 1, "K": d.log(3e-4, 0.3), "k": d.log(2, 300), "growth": growth},
        lambda _, p: diagonal(p.D, 0),
        reaction,
        [d.datum(), d.pick(d.patch(d.level(), aligned=True), Profile(d.level()))],
        [d.fed(), CLOSED],
        d.log(0.02, 3) if growth else d.duration(0.02, 3),
    )


def barrier(d: Dice) -> Statement:
    """The first species is stuck in a region, and may turn into a second that is not."""
    return Statement(
        [BOLTZMANN] * 2,
        {"D": [1, d.log(0.1, 2)], "k": d.pick(0, d.log(0.1, 10), d.log(0.1, 10))},
        linear,
        lambda rho, p: [-p.k * rho[0], p.k * rho[0]],
        [d.datum(), d.datum()],
        [(d.pick(d.feed(), d.feed(), d.drain()), None), d.walls()],
        d.duration(0.01, 2),
        barrier=d.pick(2, 3, 4, 5, 6) / 8,
    )


def food_web(d: Dice) -> Statement:
    """Four competitors that can coexist, of which some are absent or rare."""
    heights = [1.0, *(d.pick(0.0, d.tiny(), d.level()) for _ in range(3))]
    b = d.uniform(0, 0.3, (4, 4))
    np.fill_diagonal(b, 1)
    return Statement(
        [BOLTZMANN] * 4,
        {"D": d.log(3e-3, 0.3, 4), "growth": d.uniform(0.6, 1.5, 4), "b": b},
        linear,
        lotka_volterra,
        [d.shape(height) for height in heights],
        [(None, d.pick(None, d.drain())) for _ in heights],
        d.duration(1, 40),
    )


def skt(d: Dice) -> Statement:
    def diffusion(rho: Any, p: SimpleNamespace) -> list:
        A = [[p.a[i][j] * rho[i] for j in range(size)] for i in range(size)]
        for i in range(size):
            A[i][i] = A[i][i] + p.D[i] + sum(p.a[i][k] * rho[k] for k in range(size))
        return A

    size = d.pick(2, 2, 3)
    weights, a = d.balanced(size)
    a *= np.where(np.eye(size), d.log(0.1, 1), 1)  # detailed balance needs no definiteness
    pace = d.pick(0, d.log(1, 10))
    numbers = {
        "D": d.pick(0, 1, 1) * d.log(0.02, 1, size),
        "a": a,
        "growth": pace * d.uniform(0.5, 1, size),
        "b": pace * (np.eye(size) + d.uniform(0, 0.4, (size, size))),
    }
    initial, walls = [d.datum() for _ in a], [d.walls() for _ in a]
    end = d.duration(5e-3, 2)
    return Statement(
        [BOLTZMANN] * size, numbers, diffusion, lotka_volterra, initial, walls, end, (), weights
    )


def segregation(d: Dice) -> Statement:
    """Busenberg and Travis's model, with growth."""
    weights, a = d.balanced(2)
    pace = d.pick(0, d.log(1, 10))
    return Statement(
        [BOLTZMANN] * 2,
        {"a": a, "growth": pace * d.uniform(0.5, 1, 2), "b": pace * (np.eye(2) + 0.3)},
        lambda rho, p: [[rho[i] * entry for entry in p.a[i]] for i in range(2)],
        lotka_volterra,
        [d.shape(d.level()), d.datum()],
        [d.pick(CLOSED, d.walls()) for _ in a],
        d.duration(0.01, 1),
        weights=weights,
    )


def _mixture(d: Dice, size: int, numbers: dict, diffusion: Formula, **more: Any) -> Statement:
    initial = [d.datum() for _ in range(size - 1)]
    initial.append(d.pick(d.datum(), d.shape(1.0), Profile(1.0)))  # the last may fill the room
    walls, end = d.mixture_walls(size), d.duration(0.01, 2)
    return Statement([FILLING] * size, numbers, diffusion, None, initial, walls, end, **more)


def volume_filling(d: Dice) -> Statement:
    def diffusion(rho: Any, p: SimpleNamespace) -> list:
        return [[p.D[j] * rho[j] * (int(i == j) - rho[i]) for j in range(2)] for i in range(2)]

    return _mixture(d, 2, {"D": d.log(0.5, 5, 2)}, diffusion, coercivity=linear)


def ion_transport(d: Dice) -> Statement:
    def diffusion(rho: Any, p: SimpleNamespace) -> list:
        solvent, indices = 1 - sum(rho), range(size)
        return [[p.D[i] * (solvent * int(i == j) + rho[i]) for j in indices] for i in indices]

    size = d.pick(2, 2, 3)
    return _mixture(d, size, {"D": d.log(0.1, 2, size)}, diffusion)


def maxwell_stefan(d: Dice) -> Statement:
    """Three gases. `a` and `b` are the frictions of two with the third, `c` with each other."""

    def diffusion(rho: Any, p: SimpleNamespace) -> list:
        u, v = rho[0], rho[1]
        det = p.a * p.b * (1 - u - v) + p.c * (p.a * u + p.b * v)
        return [
            [(p.b + (p.c - p.b) * u) / det, (p.c - p.a) * u / det],
            [(p.c - p.b) * v / det, (p.a + (p.c - p.a) * v) / det],
        ]

    return _mixture(d, 2, dict(zip("abc", d.log(0.5, 8, 3), strict=True)), diffusion)


def nerve(d: Dice) -> Statement:
    """FitzHugh and Nagumo's signed variables, of which the second does not diffuse."""
    length, stimulated = d.log(8, 50), d.chance(0.5)
    stimulus = d.pick(d.level(), -d.level(), Exchange(d.uniform(0.2, 1) / length, 0))
    return Statement(
        [SIGNED] * 2,
        {"D": length**-2, "a": d.uniform(0.05, 0.2), "slow": d.log(3e-3, 0.05)},
        lambda _, p: diagonal(p.D, 0),
        lambda rho, p: [
            rho[0] * (rho[0] - p.a) * (1 - rho[0]) - rho[1],
            p.slow * (rho[0] - 2 * rho[1]),
        ],
        [Profile() if stimulated else d.patch(d.level()), Profile()],
        [(stimulus if stimulated else None, None), CLOSED],
        d.uniform(0.3, 2) * length,
    )


def chemotaxis(d: Dice) -> Statement:
    """Keller and Segel's model, with the cross-diffusion that gives it an entropy."""
    chi, delta = d.log(0.5, 5), d.log(0.02, 0.5)
    return Statement(
        [BOLTZMANN, SIGNED],
        {"D": d.log(0.3, 2, 2), "chi": chi, "delta": delta, "k": d.log(0.3, 5, 2)},
        lambda rho, p: [[p.D[0], -p.chi * rho[0]], [p.delta, p.D[1]]],
        lambda rho, p: [0, p.k[0] * rho[0] - p.k[1] * rho[1]],
        [d.datum(), d.datum()],
        [d.walls(), d.walls()],
        d.duration(0.01, 2),
        weights=[1, chi / delta],
    )


FAMILIES = (
    *(heat, porous_medium, saturation, decay_chain, regrowth, invasion, sharp_wave),
    *(predator_prey, binding, annihilation, monod, barrier, food_web),
    *(skt, segregation, volume_filling, ion_transport, maxwell_stefan, nerve, chemotaxis),
)
