"""Ordinary, well-posed problems, each with its mesh and its answer. Problem k has the seed k.

Nothing here knows the LDG solver. A problem is stated on (0, 1) in scaled units, by formulas of
plain arithmetic that work on NumPy's arrays and on UFL's expressions alike. All numbers of a
formula are in `p`, so that a family is compiled once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from types import SimpleNamespace
from typing import Any, NamedTuple

import finite_volumes
import numpy as np
from finite_volumes import UnresolvedError

type Formula = Callable[[Any, SimpleNamespace], list]

CELLS = (8, 16, 32, 64, 128, 256)  # of degree 2, so each is worth three volumes
MOST_CELLS = {1: 256, 2: 32, 3: 16}  # by dimension, to keep the strips cheap
MESH_ERROR = 2e-3
REFERENCE_ERROR = 3e-4
MOST_VOLUMES = 3072
SMALLEST_MASS = 1e-30

BOLTZMANN, LOGISTIC, FILLING, SIGNED = "boltzmann", "logistic", "volume-filling", "quadratic"


class Profile(NamedTuple):
    """`height` within `radius` of `centre` and `floor` elsewhere, bent to a cap or rippled."""

    height: float = 0.0
    floor: float = 0.0
    centre: float = 0.5
    radius: float = 1.0
    bend: float = 0.0
    ripple: float = 0.0
    frequency: float = 0.0
    phase: float = 0.0

    def at(self, x: Any, sin: Callable = np.sin, where: Callable = np.where) -> Any:
        s = (x - self.centre) / self.radius
        waves = 1 - self.ripple * sin(self.frequency * x + self.phase) ** 2
        shape = where(abs(s) < 1, (1 - self.bend * s**2) * waves, 0)
        return self.height * shape + self.floor * (1 - shape)


class Exchange(NamedTuple):
    """A wall with the inflow gain × (the room that is left) − loss × ρ."""

    gain: float
    loss: float


type Wall = float | Exchange | None
"""A value, an inflow, or no flux."""


@dataclass(frozen=True)
class Statement:
    """The mathematics of a problem.

    walls: the left and the right one of each species.
    weights: the entropy's, where cross-diffusion needs them.
    barrier: the first species does not diffuse beyond this x.
    coercivity: s''A in closed form, as the package's own model of that kind gives it.
    """

    entropies: Sequence[str]
    numbers: dict[str, Any]
    diffusion: Formula
    reaction: Formula | None
    initial: Sequence[Profile]
    walls: Sequence[tuple[Wall, Wall]]
    end: float
    source: Sequence[Profile] = ()
    weights: Sequence[float] = ()
    barrier: float | None = None
    coercivity: Formula | None = None

    def datum(self, values: Sequence[Any]) -> list:
        """The densities from the values of `initial`. In a mixture each shares what is left."""
        if FILLING not in self.entropies:
            return list(values)
        room, densities = 1, []
        for value in values:
            densities.append(room * value)
            room = room * (1 - value)
        return densities

    def inflow(self, i: int, wall: Exchange, rho: Any) -> Any:
        room = {LOGISTIC: 1 - rho[i], FILLING: 1 - sum(rho)}.get(self.entropies[i], 1)
        return wall.gain * room - wall.loss * rho[i]


@dataclass
class Dice:
    """Random ingredients. With `aligned`, the data jump only on faces of the coarsest mesh."""

    rng: np.random.Generator
    aligned: bool = False

    def uniform(self, low: float, high: float, size: Any = None) -> Any:
        return self.rng.uniform(low, high, size)

    def log(self, low: float, high: float, size: Any = None) -> Any:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))

    def pick(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def duration(self, low: float = 2e-3, high: float = 2.0) -> float:
        """Mostly a transient, and sometimes far beyond the steady state."""
        return self.log(1e2, 1e7) if self.chance(0.2) else self.log(low, high)

    def tiny(self) -> float:
        return self.log(1e-14, 1e-4)

    def level(self) -> float:
        return 1.0 if self.chance(0.5) else self.uniform(0.1, 1)

    def patch(self, height: float, floor: float = 0.0, *, aligned: bool = False) -> Profile:
        """A block or a cap, at least an eighth wide."""
        width = self.uniform(1, 5)
        lower = self.pick(0, 8 - width, self.uniform(0, 8 - width))
        ends = np.array([lower, lower + width])
        lower, upper = (np.round(ends) if aligned or self.aligned else ends) / 8
        # A patch at a wall is the half of one that is mirrored there.
        lower, upper = (-upper, upper) if lower == 0 else (lower, upper)
        upper = 2 - lower if upper > 1 - 1e-9 else upper
        return Profile(height, floor, (lower + upper) / 2, (upper - lower) / 2, self.pick(0, 0, 1))

    def smooth(self, height: float) -> Profile:
        ripple, frequency = self.pick(0, 1, self.uniform(0.2, 0.9)), self.uniform(1, 6)
        return Profile(height, ripple=ripple, frequency=frequency, phase=self.uniform(0, np.pi))

    def shape(self, height: float) -> Profile:
        return self.patch(height) if self.chance(0.55) else self.smooth(height)

    def datum(self) -> Profile:
        return self.shape(self.pick(0.0, 0.0, self.tiny(), *[self.level()] * 4))

    def source(self) -> Profile:
        height = self.log(0.1, 10) if self.chance(0.35) else 0.0
        return self.pick(self.smooth(height), self.patch(height, aligned=True))

    def feed(self) -> Wall:
        rate = self.log(0.3, 30)
        return self.pick(1.0, self.level(), Exchange(self.log(0.1, 3), 0), Exchange(rate, rate))

    def drain(self) -> Wall:
        return self.pick(None, 0.0, Exchange(0, self.log(0.1, 30)))

    def walls(self) -> tuple[Wall, Wall]:
        left, right = (self.feed() if self.chance(0.45) else self.drain() for _ in range(2))
        return left, right

    def fed(self) -> tuple[Wall, Wall]:
        walls = self.feed(), self.drain()
        return self.pick(walls, walls[::-1])

    def mixture_walls(self, size: int) -> list[tuple[Wall, Wall]]:
        """Each wall is of one kind for all species, since they share the room."""

        def wall() -> list[Wall]:
            # Sixteenths add up to exactly 1, and may leave a species out.
            shares = self.rng.multinomial(16, self.rng.dirichlet(np.ones(size))) / 16
            rates = self.log(0.3, 10, (size, 2)) * self.rng.integers(0, 2, (size, 2))
            values = self.pick(0, 1, 1, self.uniform(0.2, 0.9)) * shares
            exchange = [Exchange(*row) for row in rates]
            return self.pick([None] * size, values.tolist(), values.tolist(), exchange)

        return list(zip(wall(), wall(), strict=True))

    def balanced(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Weights π and a positive matrix a for which πᵢaᵢⱼ is symmetric and definite."""
        weights, own = self.log(0.3, 3, size), self.log(0.3, 2, size)
        coupling = np.triu(self.uniform(0.05, 0.9 / (size - 1), (size, size)), 1)
        symmetric = (np.eye(size) + coupling + coupling.T) * np.sqrt(np.outer(own, own))
        return weights, symmetric / weights[:, None]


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


@dataclass(frozen=True)
class Ordinary:
    """A problem as a user meets it: in some units, and perhaps as a strip that is turned.

    rotation: its first column is the strip's direction.
    across, aspect: the number of cells across the strip, and their width over their length.
    """

    family: str
    statement: Statement = field(repr=False)
    length: float
    time: float
    densities: np.ndarray
    rotation: np.ndarray
    simplices: bool
    across: int
    aspect: float

    @property
    def dimension(self) -> int:
        return len(self.rotation)


def dimension_of(seed: int) -> int:
    return int(np.random.default_rng(seed).choice([1, 2, 3], p=[0.84, 0.12, 0.04]))


def draw(seed: int, attempt: int) -> Ordinary:
    """A redraw keeps the family and the dimension, so that the hard ones keep their share."""
    family, dimension = FAMILIES[seed % len(FAMILIES)], dimension_of(seed)
    d = Dice(np.random.default_rng([seed, attempt, 1]), aligned=dimension > 1)
    statement = family(d)
    size = len(statement.entropies)
    length, time, densities = 1.0, 1.0, np.ones(size)
    if d.chance(0.75):
        length, time = d.log(1e-6, 1e4), d.log(1e-6, 1e9)
        densities = d.log(1e-12, 1e24) * d.pick(densities, d.log(1e-4, 1e4, size))
        densities[np.isin(statement.entropies, [LOGISTIC, FILLING])] = 1
    rotation = np.linalg.qr(d.rng.normal(size=(dimension, dimension))).Q
    rotation[:, -1] *= np.sign(np.linalg.det(rotation))
    across = d.pick(1, 2) if dimension == 2 else d.pick(1, 1, 1, 2)
    strip = rotation, d.chance(0.5), across, d.uniform(0.7, 1.5)
    return Ordinary(family.__name__, statement, length, time, densities, *strip)


def bar(statement: Statement) -> finite_volumes.Bar:
    s, p = statement, SimpleNamespace(**statement.numbers)
    size = len(s.entropies)
    # Round-off must not put a negative number under a root.
    lower = np.where(np.isin(s.entropies, SIGNED), -np.inf, 0)[:, None, None]
    upper = np.where(np.isin(s.entropies, LOGISTIC), 1, np.inf)[:, None, None]

    def condition(i: int, wall: Wall) -> float | finite_volumes.Function:
        return (lambda rho: s.inflow(i, wall, rho)) if isinstance(wall, Exchange) else wall

    return finite_volumes.Bar(
        diffusion=lambda rho: s.diffusion(np.minimum(np.maximum(rho, lower), upper), p),
        reaction=lambda rho: s.reaction(rho, p) if s.reaction else [0] * size,
        initial=lambda x: s.datum([profile.at(x) for profile in s.initial]),
        walls=[
            {i: condition(i, wall) for i, wall in enumerate(side) if wall is not None}
            for side in zip(*s.walls, strict=True)
        ],
        end=s.end,
        source=(lambda x: [profile.at(x) for profile in s.source]) if s.source else None,
        mobility=(lambda x: [x < s.barrier, *[1] * (size - 1)]) if s.barrier else None,
        breaks=[q.centre + side * q.radius for q in (*s.initial, *s.source) for side in (-1, 1)],
    )


class Masses(NamedTuple):
    """∫ρ, ∫ρ over the left half, and ∫|ρ|, by species and in scaled units."""

    total: Sequence[float]
    left: Sequence[float]
    size: Sequence[float]

    def errors(self, total: Sequence[float], left: Sequence[float]) -> np.ndarray:
        """Those of other masses, as (2, species), and zero for absent species.

        They are relative to ∫|ρ|, which is the mass unless a signed species cancels.
        """
        gaps = np.abs(np.subtract([total, left], [self.total, self.left]))
        return gaps / np.where(np.greater(self.size, 0), self.size, np.inf)

    def distance(self, other: "Masses") -> float:
        return self.errors(other.total, other.left).max()


class Reference(NamedTuple):
    """Which draw of a seed is the problem, its number of cells, and its answer."""

    attempt: int
    cells: int
    masses: Masses


def final_masses(statement: Statement, volumes: int) -> Masses:
    rho = finite_volumes.solve(bar(statement), volumes)
    size = np.abs(rho).mean(axis=1)
    if ((size > 0) & (size < SMALLEST_MASS)).any():
        raise UnresolvedError("a mass is too small to mean anything")
    left = rho[:, : volumes // 2].sum(axis=1) / volumes
    return Masses(rho.mean(axis=1).tolist(), left.tolist(), size.tolist())


def mesh_and_answer(statement: Statement, most_cells: int) -> tuple[int, Masses]:
    """The coarsest mesh from which on finite volumes with as many unknowns are right."""
    volumes = 3 * CELLS[0]
    ladder, changes = [final_masses(statement, volumes)], []
    while True:
        volumes *= 2
        ladder.append(final_masses(statement, volumes))
        changes.append(max(ladder[-1].distance(ladder[-2]), 1e-12))
        if len(changes) < 2:
            continue
        # The order lies between 1 and 2, so a change that falls faster does so by luck.
        gain = np.clip(changes[-2] / changes[-1], 2, 4)
        error = max(changes[-1], changes[-2] / 4) / (gain - 1)
        if error <= REFERENCE_ERROR:
            break
        # Give up as soon as the finer meshes cannot be expected to do.
        order = np.log2(gain) if volumes >= 384 else 2
        if (
            error * (volumes / MOST_VOLUMES) ** order > REFERENCE_ERROR
            or error * (volumes / (3 * most_cells)) ** order > 2 * MESH_ERROR
        ):
            raise UnresolvedError("the finite volumes converge too slowly")
    right = [ladder[-1].distance(masses) <= MESH_ERROR for masses in ladder]
    for rung, cells in enumerate(CELLS[: len(ladder) - 1]):
        if cells <= most_cells and all(right[rung:]):
            return cells, ladder[-1]
    raise UnresolvedError("no mesh is fine enough")


def reference(seed: int) -> Reference:
    for attempt in count():
        problem = draw(seed, attempt)
        try:
            found = mesh_and_answer(problem.statement, MOST_CELLS[problem.dimension])
        except UnresolvedError:
            continue
        return Reference(attempt, *found)
