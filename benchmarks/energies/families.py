"""Twelve families of problems. A problem is the tables of a case file, with no mesh given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

type Random = np.random.Generator


class Drawn(NamedTuple):
    """`breaks` are the distances at which a kernel is not smooth. With a `front` into a vacuum, the
    finite volumes take the mobility from upwind."""

    family: str
    case: dict[str, Any]
    breaks: tuple[float, ...] = ()
    front: bool = False


def _case(
    random: Random, length: float, end: float, model: dict, initial: dict, **tables: Any
) -> dict[str, Any]:
    mesh = {"lower": [0], "upper": [length]}
    if random.random() < 0.5:
        mesh["periodic"] = ["x"]
    model = {"species": list(initial), **model}
    return {"model": model, "mesh": mesh, "initial": initial, "time": {"end": end}, **tables}


def _waves(random: Random, mean: float, amplitude: float, length: float = 1.0) -> str:
    """The mean, plus three periodic waves of at most this amplitude in all."""
    terms = [
        f"{amplitude / 3 * random.uniform(0.4, 1):.4f} * cos({2 * k / length}*pi*x + {phase:.2f})"
        for k, phase in enumerate(random.uniform(0, 6, 3), 1)
    ]
    return " + ".join([f"{mean:.3f}", *terms])


def _convolution(name: str, of: str, kernel: str) -> dict[str, str]:
    return {"name": name, "of": of, "kernel": kernel}


def double_well(random: Random) -> Drawn:
    kappa = random.uniform(1e-3, 4e-3)
    model = {
        "entropy": "quadratic",
        "mobility": random.choice(["1", "1 + 0.5*sin(2*pi*x)", "1.2 - u**2"]).item(),
        "energy": "(u**2 - 1)**2 / 4",
        "gradient_energy": kappa,
        "reaction": [random.choice(["0", "-5*u"]).item()],
    }
    initial = {"u": _waves(random, random.uniform(-0.3, 0.3), 0.3)}
    return Drawn("double well", _case(random, 1, 60 * kappa, model, initial))


def flory_huggins(random: Random) -> Drawn:
    chi, kappa = random.uniform(2.5, 5), random.uniform(2e-3, 6e-3)
    model: dict[str, Any] = {"entropy": "logistic", "gradient_energy": kappa}
    if random.random() < 0.5:
        model |= {"diffusion": 1, "energy": f"{chi:.3f}*u*(1 - u)", "mobility": "u*(1 - u)"}
    else:
        model["energy"] = f"u*log(u) + (1 - u)*log(1 - u) + {chi:.3f}*u*(1 - u)"
        model["mobility"] = random.choice(["0.25", "u*(1 - u)"]).item()
    initial = {"u": _waves(random, random.uniform(0.4, 0.6), 0.2)}
    return Drawn("Flory-Huggins", _case(random, 1, 40 * kappa, model, initial))


def three_components(random: Random) -> Drawn:
    ab, ac, bc = random.uniform(2.8, 3.8, 3).round(2)
    kappa = random.uniform(2e-3, 4e-3)
    model = {
        "entropy": "volume-filling",
        "diffusion": [[1, 0], [0, 1]],
        "mobility": [["a*(1 - a)", "-a*b"], ["-a*b", "b*(1 - b)"]],
        "energy": f"{ab}*a*b + ({ac}*a + {bc}*b)*(1 - a - b)",
        "gradient_energy": [[2 * kappa, kappa], [kappa, 2 * kappa]],
    }
    initial = {name: _waves(random, random.uniform(0.3, 0.36), 0.1) for name in "ab"}
    return Drawn("three components", _case(random, 1, 100 * kappa, model, initial))


def dewetting(random: Random) -> Drawn:
    thinnest = round(random.uniform(0.1, 0.25), 3)
    model = {
        "mobility": f"h**{random.integers(2, 4)}",
        "energy": f"2 * (({thinnest}/h)**3 / 3 - ({thinnest}/h)**2 / 2)",
        "gradient_energy": 1,
    }
    initial = {"h": _waves(random, 3 * thinnest, thinnest, 8)}
    return Drawn("dewetting", _case(random, 8, 40, model, initial))


def spreading(random: Random) -> Drawn:
    model = {"mobility": "h", "gradient_energy": 1, "energy": f"{random.uniform(0, 2):.2f}*h**2"}
    centre, width = random.uniform(1.7, 2.3), random.uniform(0.6, 1)
    initial = {"h": f"max(1 - ((x - {centre:.2f}) / {width:.2f})**2, 0)**2"}
    return Drawn("spreading", _case(random, 4, 0.03, model, initial), front=True)


def given_potential(random: Random) -> Drawn:
    model = {
        "mobility": random.choice(["u", "u / (1 + u)"]).item(),
        "diffusion": random.choice(["0.2*u", "0.05", "0.3*u**2"]).item(),
    }
    potential = {"u": f"{random.uniform(0.03, 0.1):.3f} * cos(2*pi*(x - 0.3*t))"}
    case = _case(random, 1, 1, model, {"u": _waves(random, 1, 0.5)}, potential=potential)
    return Drawn("given potential", case)


def competition(random: Random) -> Drawn:
    left, right = -round(random.uniform(0.4, 1), 2), round(random.uniform(0.4, 1), 2)
    kernel = f"(dx > {left}) * (dx < {right}) / {right - left}"
    model = {"diffusion": random.uniform(1e-3, 1e-2), "reaction": ["u * (1 - c)"]}
    convolution = [_convolution("c", "u", kernel)]
    case = _case(random, 5, 8, model, {"u": _waves(random, 0.6, 0.4, 5)}, convolution=convolution)
    return Drawn("competition", case, (left, right))


def dispersal(random: Random) -> Drawn:
    width = round(random.uniform(0.15, 0.4), 2)
    model = {"diffusion": random.choice([0, 0.002]).item(), "reaction": ["c - u + u*(1 - u)"]}
    convolution = [_convolution("c", "u", f"exp(-r / {width}) / {2 * width}")]
    initial = {"u": f"max(1 - (x - {random.uniform(2, 4):.2f})**2, 0)**3"}
    return Drawn("dispersal", _case(random, 6, 3, model, initial, convolution=convolution))


def adhesion(random: Random) -> Drawn:
    reach = round(random.uniform(0.6, 1.2), 2)
    model = {"diffusion": random.uniform(0.04, 0.1)}
    tables = {
        "convolution": [_convolution("c", "u", f"(r < {reach}) * dx / r")],
        "medium": {"velocity": ["(1 - u) * c"]},
    }
    case = _case(random, 4, 4, model, {"u": _waves(random, 0.4, 0.2, 4)}, **tables)
    return Drawn("adhesion", case, (-reach, reach))


def aggregation(random: Random) -> Drawn:
    kernel = random.choice(["exp(-4*r**2)", "0.7*exp(-r)", "max(1 - r, 0)"]).item()
    model = {"mobility": "u", "energy": f"{random.uniform(0.1, 0.25):.3f} * u**2"}
    centre = random.uniform(2.5, 3.5)
    initial = {"u": f"0.6 * max(1 - (x - {centre:.2f})**2 / 3, 0) * (1 + 0.3*sin(3*x))"}
    tables = {"convolution": [_convolution("c", "u", kernel)], "potential": {"u": "-c"}}
    return Drawn("aggregation", _case(random, 6, 4, model, initial, **tables), (-1, 1), True)


def singular(random: Random) -> Drawn:
    kernel = random.choice(["-log(r)", "0.1*log(r)", "0.3/sqrt(r)", "r**2/2 - log(r)"]).item()
    model = {"mobility": "u", "diffusion": random.uniform(0.2, 0.4)}
    tables = {"convolution": [_convolution("c", "u", kernel)], "potential": {"u": "0.2*c"}}
    initial = {"u": f"0.02 + exp(-{random.uniform(3, 8):.1f} * (x - 2)**2)"}
    return Drawn("singular", _case(random, 4, 0.5, model, initial, **tables))


def chase(random: Random) -> Drawn:
    """One species follows the other, which flees and diffuses the faster the more there are."""
    speed = round(random.uniform(0.1, 0.4), 2)
    model = {
        "diffusion": [[0.05, 0], [0, "0.02 + 0.05*near_a"]],
        "mobility": [["a", 0], [0, "b"]],
        "reaction": ["0.2*a*(near_b - 0.5)", "0.2*b*(0.5 - near_a)"],
    }
    convolution = [
        _convolution("near_a", "a", "2 * exp(-12*r**2)"),
        _convolution("near_b", "b / (0.5 + b)", "(r < 0.4) / 0.8"),
    ]
    potential = {"a": f"-{speed} * near_b", "b": f"{speed} * near_a"}
    initial = {name: _waves(random, 0.5, 0.4, 3) for name in "ab"}
    case = _case(random, 3, 2, model, initial, convolution=convolution, potential=potential)
    return Drawn("chase", case, (-0.4, 0.4))


FAMILIES: list[Callable[[Random], Drawn]] = [
    double_well,
    flory_huggins,
    three_components,
    dewetting,
    spreading,
    given_potential,
    competition,
    dispersal,
    adhesion,
    aggregation,
    singular,
    chase,
]


def draw(seed: int) -> Drawn:
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))
