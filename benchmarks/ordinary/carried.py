"""The kinds of problem that have a flow or a membrane. Flows go from left to right."""

from dataclasses import replace

from .dice import Dice
from .families import binding, heat, invasion, linear, porous_medium, predator_prey, skt
from .statement import BOLTZMANN, FILLING, LOGISTIC, OUTFLOW, Exchange, Passage, Statement, Wall


def _channel(d: Dice) -> tuple[Wall, Wall]:
    inlet = d.pick(d.level(), d.level(), 0.0, None, Exchange(d.log(0.1, 1), 0))
    return inlet, OUTFLOW


def _passage(d: Dice) -> Passage:
    rate = d.pick(0.0, *d.log(0.03, 1e3, 5))
    return Passage(rate, rate * d.pick(1, d.log(0.1, 10)), d.pick(0, d.log(0.3, 10)))


def plume(d: Dice) -> Statement:
    """From slow flow to no diffusion at all."""
    return Statement(
        [BOLTZMANN],
        {"D": [d.pick(0.0, *d.log(1e-4, 1, 4))], "decay": d.pick(0, d.log(0.1, 10))},
        linear,
        lambda rho, p: [-p.decay * rho[0]],
        [d.datum()],
        [_channel(d)],
        d.duration(0.05, 1),
        [d.source()],
        velocity=[1],
    )


def drift_to_a_wall(d: Dice) -> Statement:
    statement = d.pick(heat, porous_medium)(d)
    return replace(statement, velocity=[d.log(0.1, 20) * (LOGISTIC not in statement.entropies)])


def column(d: Dice) -> Statement:
    """A solute that sorbs to a limited number of sites."""
    return Statement(
        [BOLTZMANN] * 2,
        {
            "D": [d.log(1e-3, 0.1), 0],
            "on": d.log(1, 1e4),
            "sites": d.log(0.3, 3),
            "K": d.log(0.3, 10),
        },
        linear,
        lambda rho, p: [s * p.on * (rho[0] * (p.sites - rho[1]) - rho[1] / p.K) for s in (-1, 1)],
        [d.datum(), d.shape(0.0)],
        [_channel(d), (None, None)],
        d.duration(0.1, 3),
        velocity=[1, 0],
    )


def displacement(d: Dice) -> Statement:
    """A mixture, which may be full, pushes another out."""
    share, filled = d.pick(0, 0.25, 1), d.pick(1, 1, 0.5)
    return Statement(
        [FILLING] * 2,
        {"D": [d.log(1e-3, 0.3)] * 2},
        linear,
        None,
        [d.datum(), d.shape(d.level())],
        [(filled * share, OUTFLOW), (filled * (1 - share), OUTFLOW)],
        d.duration(0.05, 1),
        velocity=[1, 1],
    )


def river(d: Dice) -> Statement:
    statement = d.pick(invasion, predator_prey, skt)(d)
    speeds = d.log(0.03, 1) / min(statement.end, 3) * d.uniform(0.3, 1, len(statement.entropies))
    walls = [(d.pick(None, 0.0), OUTFLOW) for _ in speeds]
    return replace(statement, velocity=speeds.tolist(), walls=walls)


def compartments(d: Dice) -> Statement:
    statement = d.pick(heat, heat, porous_medium, binding)(d)
    entropies = [BOLTZMANN] * len(statement.entropies)
    return replace(statement, entropies=entropies, membrane={0: _passage(d)})


def divided_habitat(d: Dice) -> Statement:
    statement = d.pick(predator_prey, skt)(d)
    return replace(statement, membrane={i: _passage(d) for i in range(d.pick(1, 2))})


def filtration(d: Dice) -> Statement:
    statement = plume(d)
    numbers = statement.numbers | {"D": [d.log(0.03, 1)]}
    return replace(statement, numbers=numbers, membrane={0: _passage(d)})


CARRIED = (
    *(plume, drift_to_a_wall, column, displacement, river),
    *(compartments, divided_habitat, filtration),
)
