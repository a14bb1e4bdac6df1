"""Random data and walls."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .statement import Exchange, Profile, Wall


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
