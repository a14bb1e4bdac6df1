"""Random shapes whose measures are known, as the tables of case files."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import cos, pi, sin, sqrt

import numpy as np


@dataclass(frozen=True)
class Shape:
    """In a box from −`half` to `half`. Formulas name the coordinates X, Y and Z.

    walls: the area of the part of "cut" that each `where` picks.
    region: a test that a membrane encloses, and the volume of the shape that passes it.
    initial: a datum with jumps.
    """

    half: list[float]
    keep: str
    volume: float
    pieces: int = 1
    walls: dict[str, float] = field(default_factory=dict)
    region: tuple[str, float] | None = None
    initial: str = "1"


class Draw:
    """Random numbers, and coordinates about a random centre and turned at random.

    x, y, z: those coordinates, as text.
    square: the square of the distance from the centre.
    """

    def __init__(self, generator: np.random.Generator, dimension: int) -> None:
        self._generator, self.dimension = generator, dimension
        aligned = self.pick(False, False, True)
        centre = generator.uniform(-0.15, 0.15, dimension) * (not aligned)
        shifted = [f"({name} - {c})" for name, c in zip("XYZ", centre, strict=False)]
        turn = np.linalg.qr(generator.normal(size=(dimension, dimension)))[0]
        turned = [
            "(" + " + ".join(f"{a}*{name}" for a, name in zip(row, shifted, strict=True)) + ")"
            for row in turn
        ]
        self.x, self.y, self.z = [*(shifted if aligned else turned), ""][:3]
        self.square = "(" + " + ".join(f"{name}^2" for name in shifted) + ")"
        self.half = [self.between(1.2, 1.5)] * dimension

    def between(self, low: float, high: float) -> float:
        return float(self._generator.uniform(low, high))

    def scaled(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return float(np.exp(self.between(np.log(low), np.log(high))))

    def pick[T](self, *choices: T) -> T:
        return choices[self._generator.integers(len(choices))]

    def thin(self) -> float:
        return self.scaled(1e-4 if self.dimension == 2 else 2e-3, 5e-2)

    def ball(self, radius: float) -> float:
        return (pi if self.dimension == 2 else 4 * pi / 3) * radius**self.dimension

    def sphere(self, radius: float) -> float:
        return self.dimension * self.ball(radius) / radius

    def square_from(self, shift: float) -> str:
        """The square of the distance from a point on the turned x axis."""
        others = "".join(f" + {name}^2" for name in (self.y, self.z) if name)
        return f"(({self.x} - {shift})^2{others})"


# Thin shapes


def ring(draw: Draw) -> Shape:
    outer = draw.between(0.5, 1)
    inner = outer * (1 - draw.thin())
    middle, half = (outer + inner) / 2, (outer - inner) / 2
    keep = draw.pick(
        f"{draw.square} < {outer}^2 and {draw.square} > {inner}^2",
        f"abs(sqrt({draw.square}) - {middle}) < {half}",
        f"(sqrt({draw.square}) - {middle})^2 < {half}^2",
    )
    walls = {
        f"{draw.square} < {middle}^2": draw.sphere(inner),
        f"{draw.square} > {middle}^2": draw.sphere(outer),
    }
    return Shape(draw.half, keep, draw.ball(outer) - draw.ball(inner), walls=walls)


def oval_ring(draw: Draw) -> Shape:
    b, inner = draw.between(0.4, 0.9), 1 - draw.thin()
    level = f"{draw.x}^2 + ({draw.y}/{b})^2" + f" + {draw.z}^2" * bool(draw.z)
    return Shape(draw.half, f"{inner}^2 < {level} < 1", b * (draw.ball(1) - draw.ball(inner)))


def wave(draw: Draw) -> str:
    height, number = draw.between(0.1, 0.4), draw.between(1, 8 / (draw.dimension - 1) ** 1.5)
    slope = f" - {draw.between(-0.3, 0.3)}*Z" * bool(draw.z)
    return f"Y - {height}*sin({number}*X + {draw.between(0, 6)}){slope}"


def channel(draw: Draw) -> Shape:
    half, level = draw.thin() / 2, wave(draw)
    keep = draw.pick(f"abs({level}) < {half}", f"({level})^2 < {half}^2")
    return Shape([1] * draw.dimension, keep, half * 2**draw.dimension)


def slit(draw: Draw) -> Shape:
    half = draw.thin() / 2
    volume = (1 - half) * 2**draw.dimension
    return Shape([1] * draw.dimension, f"abs({wave(draw)}) > {half}", volume, pieces=2)


def tube(draw: Draw) -> Shape:
    inner, length = 0.7 * (1 - draw.thin()), draw.between(0.3, 0.7)
    keep = f"{inner}^2 < {draw.x}^2 + {draw.y}^2 < 0.49 and abs({draw.z}) < {length}"
    return Shape(draw.half, keep, 2 * length * pi * (0.49 - inner**2))


# Tangent shapes


def in_its_box(draw: Draw) -> Shape:
    shift, d = draw.pick(0, draw.between(0, 0.3)), draw.dimension
    keep = f"(X - {shift})^2 + Y^2{' + Z^2' * (d == 3)} < 1"
    initial = f"where(abs({draw.pick('X', 'Y')}) < {draw.scaled(0.003, 0.1)}, 1, 0)"
    return Shape([1 + shift] + [1] * (d - 1), keep, draw.ball(1), initial=initial)


def plug(draw: Draw) -> Shape:
    """A disc or a cylinder that blocks a channel, or very nearly, or a little more."""
    excess = draw.pick(0, 0, 1, -1) * draw.scaled(1e-6 if draw.dimension == 2 else 1e-3, 1e-2)
    radius, depth = 1 + excess, draw.dimension - 1
    angle = np.arccos(min(1 / radius, 1))
    area = 8 - radius**2 * (pi - 2 * angle + sin(2 * angle))
    keep = f"(X - {draw.between(-0.5, 0.5)})^2 + Y^2 > {radius}^2"
    return Shape([2] + [1] * depth, keep, area * depth, pieces=1 if excess < 0 else 2)


def pair(draw: Draw) -> Shape:
    """Two balls that touch, or very nearly, or overlap by too little to change the volume."""
    a, b = draw.between(0.25, 0.5), draw.between(0.25, 0.5)
    overlap = draw.pick(0, 0, 1, -1) * draw.scaled(1e-6, 1e-3)
    keep = f"{draw.square_from(-a)} < {a}^2 or {draw.square_from(b - overlap)} < {b}^2"
    return Shape(draw.half, keep, draw.ball(a) + draw.ball(b), pieces=1 if overlap > 0 else 2)


def crescent(draw: Draw) -> Shape:
    inner = draw.between(0.3, 0.9)
    keep = f"{draw.square} < 1 and {draw.square_from(1 - inner)} > {inner}^2"
    return Shape(draw.half, keep, draw.ball(1) - draw.ball(inner))


def two_holes(draw: Draw) -> Shape:
    """They touch each other and the rim of a disc, and cut it in two."""
    a = draw.between(0.3, 0.7)
    holes = f"{draw.square_from(a - 1)} > {a}^2 and {draw.square_from(a)} > {1 - a}^2"
    return Shape(draw.half, f"{draw.square} < 1 and {holes}", 2 * pi * a * (1 - a), pieces=2)


def ball_in_a_pipe(draw: Draw) -> Shape:
    radius = draw.between(0.4, 0.6)
    pipe = f"{draw.x}^2 + {draw.y}^2 < {radius}^2 and abs({draw.z}) < 0.8"
    volume = 1.6 * pi * radius**2 - draw.ball(radius)
    return Shape(draw.half, f"{pipe} and {draw.square} > {radius}^2", volume, pieces=2)


# Nested shapes


def shells(draw: Draw) -> Shape:
    count = draw.pick(2, 3, 4) if draw.dimension == 2 else 2
    radii = [(k / count * (1 - 2 * draw.thin()), k / count) for k in range(1, count + 1)]
    keep = " or ".join(f"{a}^2 < {draw.square} < {b}^2" for a, b in radii)
    return Shape(draw.half, keep, sum(draw.ball(b) - draw.ball(a) for a, b in radii), pieces=count)


def island(draw: Draw) -> Shape:
    """In a hole, close to its shore."""
    hole, radius = draw.between(0.5, 0.9), draw.scaled(0.003 if draw.dimension == 2 else 0.03, 0.4)
    near = draw.square_from(hole - radius - draw.thin())
    volume = np.prod(draw.half) * 2**draw.dimension - draw.ball(hole) + draw.ball(radius)
    keep = f"{draw.square} > {hole}^2 or {near} < {radius}^2"
    walls = {f"{near} < {radius * 1.0001}^2": draw.sphere(radius)} if draw.dimension == 2 else {}
    return Shape(draw.half, keep, float(volume), pieces=2, walls=walls)


def ripples(draw: Draw) -> Shape:
    """The rings of a sine, up to a trough."""
    count, angle = draw.pick(2, 3, 5), draw.scaled(0.02, 1)
    number = 2 * pi * count
    crests = [2 * pi * k + pi / 2 for k in range(count)]
    volume = sum(draw.ball((c + angle) / number) - draw.ball((c - angle) / number) for c in crests)
    keep = f"sin({number}*sqrt({draw.square})) > {cos(angle)} and {draw.square} < 1"
    return Shape(draw.half, keep, volume, pieces=count)


# Polar shapes


def angle_of(draw: Draw) -> str:
    return f"atan2({draw.y}, {draw.x})"


def window(draw: Draw) -> Shape:
    half, theta = draw.scaled(0.005 if draw.dimension == 2 else 0.05, 1), angle_of(draw)
    centre = draw.between(-2, 2)
    where = draw.pick(
        f"abs({theta}) < {half}",
        f"abs({theta}) > {pi - half}",
        f"{centre - half} < {theta} < {centre + half}",
        f"cos({theta} - {centre}) > {cos(half)}",
    )
    walls = {where: draw.sphere(1) * half / pi}
    return Shape(draw.half, f"{draw.square} < 1", draw.ball(1), walls=walls)


def sector(draw: Draw) -> Shape:
    start = draw.between(-3, 3)
    test, share = draw.pick(
        (f"{angle_of(draw)} > {start}", (pi - start) / (2 * pi)),
        (f"abs({angle_of(draw)}) > {abs(start)}", 1 - abs(start) / pi),
        (f"mod({angle_of(draw)} - 1, 2*pi) < {start + pi}", (start + pi) / (2 * pi)),
    )
    if draw.pick(True, False):
        return Shape(draw.half, f"{draw.square} < 1 and {test}", share * draw.ball(1))
    return Shape(draw.half, f"{draw.square} < 1", draw.ball(1), region=(test, share * draw.ball(1)))


def spokes(draw: Draw) -> Shape:
    count, share = draw.pick(2, 3, 5, 8 if draw.dimension == 2 else 4), draw.between(0.05, 0.7)
    test = draw.pick(
        f"cos({count}*{angle_of(draw)}) > {cos(pi * share)}",
        f"mod({angle_of(draw)}, 2*pi/{count}) < {2 * pi * share / count}",
    )
    return Shape(draw.half, f"{draw.square} < 1 and {test}", share * draw.ball(1), pieces=count)


def flower(draw: Draw) -> Shape:
    depth, count = draw.between(0.1, 0.5), draw.pick(2, 3, 5, 7)
    keep = f"sqrt({draw.square}) < 0.65*(1 + {depth}*cos({count}*{angle_of(draw)} + 1))"
    return Shape(draw.half, keep, pi * 0.65**2 * (1 + depth**2 / 2))


def spiral(draw: Draw) -> Shape:
    """One turn of a strip, whose ends lie on the branch cut."""
    half, pitch = draw.scaled(0.002, 0.08), draw.between(0.04, 0.08)
    keep = f"abs(sqrt({draw.square}) - 0.6 - {pitch}*{angle_of(draw)}) < {half}"
    return Shape(draw.half, keep, 2.4 * pi * half)


def cap(draw: Draw) -> Shape:
    angle = draw.between(0.15, 2.5)
    where = draw.pick(
        f"acos({draw.z}/sqrt({draw.square})) < {angle}",
        f"atan2(sqrt({draw.x}^2 + {draw.y}^2), {draw.z}) < {angle}",
    )
    walls = {where: 2 * pi * (1 - cos(angle))}
    return Shape(draw.half, f"{draw.square} < 1", draw.ball(1), walls=walls)


# Other jumps close by


def coat(draw: Draw) -> Shape:
    inner = 1 - draw.thin()
    region = f"{draw.square} > {inner}^2", draw.ball(1) - draw.ball(inner)
    return Shape(draw.half, f"{draw.square} < 1", draw.ball(1), region=region)


def inclusion(draw: Draw) -> Shape:
    """It touches the wall, or very nearly."""
    radius, gap = draw.between(0.2, 0.8), draw.pick(0, draw.thin())
    region = f"{draw.square_from(1 - radius - gap)} < {radius}^2", draw.ball(radius)
    return Shape(draw.half, f"{draw.square} < 1", draw.ball(1), region=region)


def layer(draw: Draw) -> Shape:
    """A thin one within an ellipse, and planes of the initial datum that graze both."""
    radius = draw.between(0.3, 0.6)
    inner = radius * (1 - draw.thin())
    square = "X^2 + Y^2" + " + Z^2" * bool(draw.z)
    region = f"{inner}^2 < {square} < {radius}^2", draw.ball(radius) - draw.ball(inner)
    initial = f"where(X > {radius} or Y > {0.8 - draw.thin()}, 2, 1)"
    keep = square.replace("Y", "(Y/0.8)") + " < 1"
    return Shape(draw.half, keep, 0.8 * draw.ball(1), region=region, initial=initial)


def halved_ring(draw: Draw) -> Shape:
    """A thin ring, which a jump crosses."""
    inner, level = 1 - draw.thin(), draw.between(-0.6, 0.6)
    volume = draw.ball(1) - draw.ball(inner)

    def beyond(radius: float) -> float:
        if draw.dimension == 3:
            return pi * (radius - level) ** 2 * (2 * radius + level) / 3
        return radius**2 * np.arccos(level / radius) - level * sqrt(radius**2 - level**2)

    region = f"{draw.x} > {level}", beyond(1) - beyond(inner)
    return Shape(draw.half, f"{inner}^2 < {draw.square} < 1", volume, region=region)


type Family = Callable[[Draw], Shape]

_IN_BOTH: list[Family] = [
    *(ring, oval_ring, channel, slit),
    *(in_its_box, plug, pair, crescent),
    *(shells, island),
    *(window, sector, spokes),
    *(coat, inclusion, layer, halved_ring),
]
_PLANE: list[Family] = [*_IN_BOTH, two_holes, ripples, flower, spiral]
_SOLID: list[Family] = [*_IN_BOTH, tube, ball_in_a_pipe, cap]
MEMBERS = [(family, d) for d, own in ((2, _PLANE), (3, _SOLID), (2, _PLANE)) for family in own]
"""Families with their dimensions. The shapes of a sweep go through this list in turn."""
