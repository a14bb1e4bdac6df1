"""Draw docs/images/validation.png: four packaged examples beside outside values."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from problems import BULBS, example

import ldg_dolfinx as ldg

# By finite volumes: t, and both species at x = 0.72.
UPHILL = [
    [0.0997, 0.1977, 0.4961, 0.9865],
    [0.2712, 0.3425, 0.3951, 0.3999],
    [0.1645, 0.1582, 0.1728, 0.1914],
]
RATES = {2: 0.1637, 4: 1.0538, 5: 1.2884, 8: 1.4774, 9: 1.4192, 10: 1.3168, 13: 0.8054, 16: 0.0726}


def solve(name: str, every: float | None = None) -> ldg.Result:
    case = example(name)
    output = replace(case.output, every=every or case.output.every)
    return ldg.solve(case.problem, case.time, space=case.space, output=output)


figure = Figure(figsize=(10, 7.5), layout="constrained")
uphill, bulbs, dispersion, ions = figure.subplots(2, 2).flat

probes = solve("maxwell-stefan", every=0.02).probes
values = np.array([probes["first"], probes["second"]])
uphill.plot(probes["t"], values.T)
uphill.plot(UPHILL[0], np.transpose(UPHILL[1:]), "ko")
uphill.set(xlabel="t", title="Uphill diffusion at x = 0.72; dots: finite volumes")
print("uphill", np.abs(values[:, np.isin(probes["t"], UPHILL[0])] - UPHILL[1:]).max())

probes = solve("duncan-toor").probes
hours = probes["t"][::2]
values = np.c_[probes["H2"], probes["N2"], 1 - probes["H2"] - probes["N2"]].reshape(-1, 6)
for column, name in enumerate(["H₂", "N₂", "CO₂"] * 2):
    colour = f"C{column % 3}"
    bulbs.plot(hours, values[:, column], colour, label=name if column < 3 else None)
    bulbs.plot(list(BULBS), [row[column] for row in BULBS.values()], "o", color=colour)
bulbs.set(xlabel="hours", title="Mole fractions in two bulbs; dots: measured")
bulbs.legend()
deviation = np.abs(values[np.isin(hours, list(BULBS))] - list(BULBS.values()))
print("Duncan and Toor", np.nanmean(deviation), np.nanmax(deviation))

found = ldg.stability(example("turing").problem)
dispersion.plot(
    found.wavenumbers, found.rates, np.pi * np.sqrt(list(RATES)), list(RATES.values()), "ko"
)
dispersion.set(xlabel="k", ylim=(-2, 2), title="Turing growth rates; dots: reference")

x = np.linspace(0, 1, 41)
rho = solve("ion-transport").sample(x)
factors = np.exp(np.outer(x - 0.5, [-8, 8]))
factors *= rho[20, 0] / (1 - rho[20].sum())
fermi_dirac = factors / (1 + factors.sum(axis=1, keepdims=True))
ions.plot(x, rho, x[::2], fermi_dirac[::2], "k.")
ions.set(xlabel="x", title="Ions at equilibrium; dots: Fermi-Dirac")
print("Fermi-Dirac", np.abs(rho - fermi_dirac).max())
print("absorbing wall", solve("absorbing-wall").probes["u1"][-1])

figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "validation.png", dpi=80)
