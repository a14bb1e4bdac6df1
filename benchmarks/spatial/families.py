"""Five groups of problems, in turn by the seed: fronts, patterns, walls, shapes and flows."""

from collections.abc import Callable, Sequence

import numpy as np
from ordinary.dice import Dice

from .statement import SIDES, Radial, Statement, Wall


def _square(centre: Sequence[float]) -> str:
    """Of the distance from it."""
    terms = (f"({axis} - {place:.3g})^2" for axis, place in zip("xyz", centre, strict=False))
    return f"({' + '.join(terms)})"


def _diagonal(*entries: str) -> list[list[str]]:
    count = len(entries)
    return [[entries[i] if i == j else "0" for j in range(count)] for i in range(count)]


def _spreading(
    d: Dice, law: Callable[[str], tuple[dict, list, list, float]], may_be_3d: bool = True
) -> Statement:
    """From a corner of the unit box, or in 2D from the middle of a side or of a larger box. The
    `law` gets the square of the radius, and must not reach 0.9."""
    middle = d.pick((0, 0), (0, 0), (1, 0), (1, 1), *[(0, 0, 0)] * may_be_3d)
    centre = [float(place) for place in middle]
    initial, diffusion, reaction, end = law(_square(centre))
    radial = Radial(centre, (0, len(centre) ** 0.5))
    upper = [1 + place for place in centre]
    return Statement(initial, _diagonal(*diffusion), reaction, upper, round(end, 4), radial=radial)


def porous(d: Dice) -> Statement:
    power, radius, end = d.pick(0.5, 1, 1, 2), d.uniform(0.25, 0.4), d.log(0.02, 0.1)
    diffusion = [f"{power + 1}*u^{power}"]
    return _spreading(
        d, lambda R: ({"u": f"max(1 - {R}/{radius**2:.3g}, 0)"}, diffusion, ["0"], end)
    )


def fisher(d: Dice) -> Statement:
    D, width = d.log(5e-4, 3e-3), d.log(0.004, 0.02)
    end = d.uniform(0.2, 0.45) / (2 * D**0.5)
    reaction = ["u*(1 - u)"]
    return _spreading(
        d, lambda R: ({"u": f"0.5*exp(-{R}/{width:.3g})"}, [f"{D:.3g}"], reaction, end)
    )


def sharp_fisher(d: Dice) -> Statement:
    D, square = d.log(0.01, 0.04), d.uniform(0.03, 0.08)
    end = d.uniform(0.25, 0.5) / (D / 2) ** 0.5
    diffusion, reaction = [f"{D:.3g}*u"], ["u*(1 - u)"]
    return _spreading(
        d, lambda R: ({"u": f"max(1 - {R}/{square:.3g}, 0)"}, diffusion, reaction, end)
    )


def bistable(d: Dice) -> Statement:
    D, threshold = d.log(2e-4, 1e-3), d.uniform(0.1, 0.3)
    end = d.uniform(0.15, 0.35) / ((D / 2) ** 0.5 * (1 - 2 * threshold))
    reaction = [f"u*(1 - u)*(u - {threshold:.2f})"]
    return _spreading(d, lambda R: ({"u": f"exp(-({R}/0.1)^2)"}, [f"{D:.3g}"], reaction, end))


def colony(d: Dice) -> Statement:
    D, end = d.log(3e-3, 6e-3), d.uniform(4, 7)
    diffusion, reaction = [f"{D:.3g}*n*b", f"{D:.3g}"], ["n*b", "-n*b"]

    def law(R: str) -> tuple[dict, list, list, float]:
        return {"b": f"max(1 - {R}/0.02, 0)", "n": "1"}, diffusion, reaction, end

    return _spreading(d, law, may_be_3d=False)


def nerve(d: Dice) -> Statement:
    D, end = d.log(2e-4, 5e-4), d.uniform(6, 12)
    reaction = ["8*u*(1 - u)*(u - 0.1) - u*v", "0.05*(8*u - v)"]

    def law(R: str) -> tuple[dict, list, list, float]:
        return {"u": f"exp(-{R}/0.01)", "v": "0"}, [f"{D:.3g}", "0"], reaction, end

    return _spreading(d, law, may_be_3d=False)


def _waves(d: Dice, upper: Sequence[float], most: int, height: float) -> str:
    """Three of the box's modes."""
    modes = []
    for _ in range(3):
        numbers = [d.pick(*range(most + 1)) for _ in upper]
        factors = zip(numbers, "xyz", upper, strict=False)
        cosines = "*".join(f"cos({m}*pi*{axis}/{length})" for m, axis, length in factors)
        modes.append(f"{height * d.uniform(0.5, 1):.3g}*{cosines}")
    return " + ".join(modes)


def gray_scott(d: Dice) -> Statement:
    length, feed, kill = round(d.uniform(0.2, 0.3), 2), d.uniform(0.03, 0.04), 0.06
    spot = f"exp(-{_square([length * d.uniform(0.3, 0.5) for _ in 'xy'])}/0.001)"
    initial = {"u": f"1 - 0.5*{spot}", "v": f"0.35*{spot}"}
    reaction = [f"{feed:.3g}*(1 - u) - u*v^2", f"u*v^2 - {feed + kill:.3g}*v"]
    end = round(d.uniform(200, 500))
    return Statement(initial, _diagonal("2e-5", "1e-5"), reaction, [length] * 2, end)


def schnakenberg(d: Dice) -> Statement:
    upper = d.pick([1.0, 1.0], [1.5, 1.0], [0.6, 0.5, 0.5])
    rate = round(d.log(100, 250))
    initial = {"u": f"1 + {_waves(d, upper, 3 if len(upper) == 2 else 1, 0.08)}", "v": "0.9"}
    reaction = [f"{rate}*(0.1 - u + u^2*v)", f"{rate}*(0.9 - u^2*v)"]
    diffusion = _diagonal("1", f"{d.uniform(12, 20):.3g}")
    return Statement(initial, diffusion, reaction, upper, round(d.uniform(10, 20) / rate, 4))


def segregation(d: Dice) -> Statement:
    upper, cross = d.pick([1.0, 1.0], [2.0, 1.0], [1.0, 1.0, 1.0]), d.uniform(0.02, 0.06)
    most = 3 if len(upper) == 2 else 1
    initial = {name: f"0.6 + {_waves(d, upper, most, 0.15)}" for name in "uv"}
    diffusion = [[f"0.003 + {cross:.2g}*v", f"{cross:.2g}*u"], ["0", "0.003"]]
    reaction = ["u*(1 - u - 1.5*v)", "v*(1 - 1.3*u - v)"]
    return Statement(initial, diffusion, reaction, upper, round(d.uniform(5, 12), 1))


def chemotaxis(d: Dice) -> Statement:
    upper, pull = [round(d.uniform(4, 7), 1)] * 2, d.uniform(2.2, 3)
    initial = {"u": f"1 + {_waves(d, upper, 3, 0.15)}", "c": "1"}
    diffusion = [["0.3", f"-{pull:.3g}*u"], ["0", "1"]]
    return Statement(initial, diffusion, ["u*(1 - u)", "u - c"], upper, round(d.uniform(3, 8), 1))


def _box(d: Dice) -> list[float]:
    return d.pick([1.0, 1.0], [2.0, 1.0], [1.0, 1.0], [1.0, 1.0, 0.5])


def release(d: Dice) -> Statement:
    upper, law = _box(d), d.pick("1", "1", "0.3 + u", "exp(u)")
    walls = [Wall(side, value=0) for side in SIDES[: 2 * len(upper) : 2]]
    return Statement({"u": "1"}, [[law]], ["0"], upper, round(d.log(0.005, 0.1), 4), walls)


def uptake(d: Dice) -> Statement:
    upper = _box(d)
    walls = [Wall(side, value=1) for side in SIDES[: 2 * len(upper) : 2]]
    sink = f"-{d.log(5, 60):.3g}*u/({d.log(0.05, 0.5):.2g} + u)"
    return Statement({"u": "0"}, [["1"]], [sink], upper, round(d.log(0.03, 0.5), 3), walls)


def cooling(d: Dice) -> Statement:
    upper = _box(d)
    spot = _square([length * d.uniform(0.2, 0.5) for length in upper])
    walls = [Wall("left", flux=f"-{d.log(1, 10):.3g}*u"), Wall("bottom", flux="0.2 - u^2")]
    initial = {"u": f"0.2 + exp(-{spot}/{d.log(0.02, 0.1):.2g})"}
    return Statement(initial, [["0.1 + 0.2*u"]], ["0"], upper, round(d.log(0.03, 0.3), 3), walls)


def electrode(d: Dice) -> Statement:
    walls = [Wall("bottom", value=0, where=f"x < {d.pick(0.125, 0.25, 0.5)}"), Wall("top", value=1)]
    return Statement({"u": "1"}, [["1"]], ["0"], [1.0, 1.0], round(d.log(0.2, 1), 2), walls)


def _round(dimension: int, hole: float, wall: Wall | None, **given: object) -> Statement:
    """The unit disc or ball, with a hole of that radius."""
    centre = [1.1] * dimension
    keep = f"{_square(centre)} < 1" + f" and {_square(centre)} > {hole**2:.4g}" * (hole > 0)
    radial = Radial(centre, (hole, 1), wall if hole else None, wall)
    walls = [wall] if wall else []
    return Statement(upper=[2.2] * dimension, walls=walls, keep=keep, radial=radial, **given)


def pellet(d: Dice) -> Statement:
    dimension, law = d.pick(2, 2, 3), d.pick("1", "0.3 + u")
    hole = d.pick(0, 0.3, 0.5) if dimension == 2 else 0
    given = {"initial": {"u": "1"}, "diffusion": [[law]], "reaction": ["0"]}
    return _round(dimension, hole, Wall("cut", value=0), end=round(d.log(0.02, 0.1), 3), **given)


def spheroid(d: Dice) -> Statement:
    sink = f"-{d.log(3, 20):.3g}*u/({d.log(0.1, 0.5):.2g} + u)"
    wall = d.pick(Wall("cut", value=1), Wall("cut", flux=f"{d.log(2, 20):.3g}*(1 - u)"))
    given = {"initial": {"u": "0"}, "diffusion": [["1"]], "reaction": [sink]}
    return _round(d.pick(2, 2, 3), 0, wall, end=round(d.log(0.1, 1), 2), **given)


def dish(d: Dice) -> Statement:
    D, sharp = d.log(3e-3, 1e-2), d.pick(False, True)
    initial = {"u": f"max(1 - {_square([1.1, 1.1])}/0.09, 0)^{1 if sharp else 3}"}
    diffusion = [[f"{8 * D:.3g}*u" if sharp else f"{D:.3g}"]]
    end = round(d.uniform(0.3, 0.6) / (2 * D**0.5), 2)
    return _round(2, 0, None, initial=initial, diffusion=diffusion, reaction=["u*(1 - u)"], end=end)


_CELL = "sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"


def stirred(d: Dice) -> Statement:
    spot = f"exp(-{_square([0.5, d.uniform(0.2, 0.35)])}/{d.log(0.01, 0.03):.2g})"
    reaction = [d.pick("0", "2*u*(1 - u)")]
    diffusion, end = [[f"{d.log(2e-3, 1e-2):.2g}"]], round(d.uniform(0.5, 2), 2)
    return Statement({"u": spot}, diffusion, reaction, [1.0, 1.0], end, velocity=_CELL)


def sheared(d: Dice) -> Statement:
    upper = d.pick([2.0, 1.0], [2.0, 1.0], [1.0, 1.0, 1.0])
    spot = f"exp({d.uniform(1.5, 4):.2g}*(cos(2*pi*x/{upper[0]}) - 1))"
    initial = {"u": spot, "v": "0.5"}
    velocity = ["4*y*(1 - y)" + "*(1 - z^2/2)" * (len(upper) == 3), *["0"] * (len(upper) - 1)]
    diffusion = _diagonal(*[f"{d.log(4e-3, 2e-2) * (len(upper) - 1):.2g}"] * 2)
    end = round(d.uniform(0.5, 1.5) / (len(upper) - 1), 2)
    return Statement(
        initial, diffusion, ["-u*v", "-u*v"], upper, end, velocity=velocity, periodic="x"
    )


def convection(d: Dice) -> Statement:
    walls = [Wall("bottom", value=1), Wall("top", value=0)]
    diffusion, end = [[f"{d.log(5e-3, 3e-2):.2g}"]], round(d.uniform(1, 4), 1)
    return Statement({"u": "0"}, diffusion, ["0"], [1.0, 1.0], end, walls, velocity=_CELL)


GROUPS = (
    (porous, fisher, sharp_fisher, bistable, colony, nerve),
    (gray_scott, schnakenberg, segregation, chemotaxis),
    (release, uptake, cooling, electrode),
    (pellet, spheroid, dish),
    (stirred, sheared, convection),
)


def draw(seed: int) -> tuple[str, Statement]:
    """The name of the seed's family, and its problem."""
    turn, number = divmod(seed, len(GROUPS))
    family = GROUPS[number][turn % len(GROUPS[number])]
    return family.__name__, family(Dice(np.random.default_rng([seed, 36])))
