"""Run every packaged example, and write docs/gallery.md with its pictures.

With names as arguments, only those sections are made anew.
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import patterns
import references
from energies import spectral
from ordinary.finite_volumes import Bar, solve
from PIL import Image
from problems import example

import ldg_dolfinx as ldg
from ldg_dolfinx.results.plots.figures import figure

DOCS = Path(__file__).parents[1] / "docs"
EXAMPLES = Path(ldg.__file__).with_name("examples")
HEAD = """# Gallery

`ldg-dolfinx examples NAME > case.toml` gives each case, and `run` and `plot` its picture.
Each has a check against a value that was found in another way.
`make gallery` runs them all and writes this page.
"""


class Entry(NamedTuple):
    """`right` is a number, or computes one from the folder of results. With `study`, the outcome is
    that of `branches`. With a `command` for two ranks, it is read from that folder. With `vary`,
    it is the fit of those parameters to the file of the case's name in demos/."""

    question: str
    quantity: str
    found: Callable[[Any], float]
    right: float | Callable[[Path], float]
    source: str
    study: tuple[str, float] | None = None
    command: str = ""
    vary: tuple[str, ...] = ()


def last(table: str, column: str, row: int = -1) -> Callable[[ldg.Result], float]:
    return lambda result: getattr(result, table)[column][row]


def volumes(diffusion: Callable, initial: Callable, x: float) -> Callable[[Path], float]:
    """The first species at x and t = 0.2."""

    def run(_: Path) -> float:
        size = len(initial(np.zeros(1)))
        rho = solve(Bar(diffusion, lambda _: [0] * size, initial, [{}, {}], 0.2), 400)
        return np.interp(x, (np.arange(400) + 0.5) / 400, rho[0])

    return run


def caps(x: np.ndarray) -> list[np.ndarray]:
    return [sum(h * np.maximum(1 - 40 * (x - c) ** 2, 0) for h, c in ((1, 0.25), (0.5, 0.75)))]


def fluids(rho: np.ndarray) -> list:
    return [
        [p * rho[j] * ((i == j) - rho[i]) for j, p in enumerate((1, 0.5, 0.2))] for i in range(3)
    ]


def blocks(x: np.ndarray) -> list[np.ndarray]:
    """1e-5 inside the bounds, which the finite volumes cannot keep from the edge itself."""
    return [1e-5 + (1 - 4e-5) * inside for inside in (x < 0.2, abs(x - 0.5) < 0.1, x > 0.8)]


def fermi_drop(result: ldg.Result) -> float:
    rho = result.sample([0, 1])
    return -np.diff(np.log(rho[:, 0] / (1 - rho.sum(axis=1))))[0]


def from_the_same_noise(folder: Path) -> float:
    along = np.add.outer([0.3, 0.6], np.arange(288)) * 1.5 / 288  # off the triangles' diagonals
    points = np.stack(np.meshgrid(*along, indexing="ij"), axis=-1).reshape(-1, 2)
    return references.periodic_pattern(
        ldg.open_results(folder).sample(points, 0)[:, 0].reshape(288, -1)
    )


def voltammogram(folder: Path) -> float:
    """It draws the current beside the reference, and gives the reference's peak."""
    fluxes = ldg.open_results(folder).fluxes
    potential, right = 8 - abs(16 * fluxes["t"] - 16), references.microdisk(fluxes["t"])
    with figure(folder / "beside.png") as (axes,):
        axes.plot(potential, -fluxes["c"], label="this solver")
        axes.plot(potential, right, "k.", ms=3, label="finite volumes")
        axes.set(xlabel="potential", title="current")
        axes.legend()
    return right.max()


def from_the_same_scan(folder: Path) -> float:
    with figure(folder / "beside.png") as (axes,):
        axes.imshow(Image.open(folder / "scan.png"), "gray", extent=(0, 1, 0, 1))
        axes.set(xlabel="x", ylabel="y", title="the image")
    return references.tissue_invasion(folder / "scan.png")


def scratch_by_scipy(_: Path) -> float:
    return patterns.scratch_fit(DOCS.parent / "demos/scratch-assay.csv")[0]


DEMOS = {"tissue-invasion", "sphere-spots"}
ENTRIES = {
    "tissue-invasion": Entry(
        "Where does a tumour go in a tissue that is known from an image?",
        *("Mass of the tumour at t = 9", last("history", "mass_tumour")),
        *(from_the_same_scan, "finite volumes on the pixels"),
        command="python demos/tissue_invasion.py",
    ),
    "microdisk": Entry(
        "Which current does a microdisk draw while its potential is swept?",
        *("Peak of the current", lambda r: -r.fluxes["c"].min()),
        *(voltammogram, "finite volumes in spheroidal coordinates"),
    ),
    "colloid": Entry(
        "How do ions screen a charged sphere?",
        *("Charge of the cloud", last("integrals", "charge")),
        *(lambda _: references.colloid(), "the radial Poisson-Boltzmann equation"),
        command="ldg-dolfinx run case.toml",
    ),
    "spinodal": Entry(
        "How does a quenched alloy separate into two phases?",
        *("Energy at t = 100", last("history", "energy")),
        *(lambda _: spectral.spinodal([100])[0], "a cosine spectral method"),
    ),
    "dewetting": Entry(
        "Into which drops does a thin liquid film break up?",
        *("Energy at t = 100", lambda r: np.interp(100, r.history["t"], r.history["energy"])),
        *(lambda _: spectral.dewetting(100), "a Fourier method"),
    ),
    "cell-sorting": Entry(
        "How do two kinds of cell that stick together sort themselves?",
        *("Integral of the two densities' product at t = 400", last("integrals", "contact")),
        *(lambda _: spectral.cell_sorting(400), "a Fourier method"),
    ),
    "turing": Entry(
        "Which pattern do two competing populations form?",
        *("Mass of u at t = 10", last("history", "mass_u"), 1.70288, "a cosine spectral method"),
    ),
    "periodic-pattern": Entry(
        "What grows from noise where there are no walls?",
        *("Mass of u at t = 10", last("history", "mass_u")),
        *(from_the_same_noise, "a Fourier method that starts from the same noise"),
    ),
    "growing-line": Entry(
        "How does a pattern gain peaks while its domain grows? The line has the length L(t), and "
        "stretches evenly. If x is the share of that length, the domain is the fixed interval "
        "(0, 1). That change of variables divides each diffusivity by L², and adds the dilution "
        "−ρL′/L to each reaction. A mass on the true line is L times the one that is reported.",
        *("u at a quarter of the length, at t = 500", lambda r: r.sample([0.25])[0, 0]),
        *(lambda _: patterns.growing_line(), "finite volumes"),
    ),
    "spiral": Entry(
        "How does a broken front in an excitable medium curl up?",
        *("Mass of u at t = 10", last("history", "mass_u")),
        *(lambda _: patterns.spiral(), "a cosine spectral method"),
    ),
    "wave-pinning": Entry(
        "How does a round cell keep the direction of a stimulus?",
        *("The polarity ∫ a y/R at t = 200", last("integrals", "polarity")),
        *(lambda _: patterns.wave_pinning(), "finite volumes in polar coordinates"),
    ),
    "sphere-spots": Entry(
        "Which spots does Turing's mechanism make on a sphere?",
        *("∫u² at t = 0.5", last("integrals", "square")),
        *(lambda _: patterns.sphere_spots(), "spherical harmonics"),
        command="python demos/sphere_spots.py",
    ),
    "scratch-assay": Entry(
        "How fast do cells move and divide, by three experiments in which they close a scratch? "
        "The data are synthetic: finite volumes for D = 1000 and r = 0.05, with noise.",
        *("The fitted D", lambda fit: fit.values["D"]),
        *(scratch_by_scipy, "SciPy's least squares on finite volumes"),
        vary=("D", "r"),
    ),
    "skt-branches": Entry(
        "Which steady patterns exist as diffusion weakens, and which are stable?",
        *("First branch point", last("special", "parameter", 0), 0.032788418, "linear analysis"),
        ("d", 0.015),
    ),
    "bratu": Entry(
        "How much heat can a slab make before it has no steady state?",
        *("Fold", last("special", "parameter"), 3.513830719, "the closed form", ("lambda", 4)),
    ),
    "keller-segel": Entry(
        "Where do cells gather that follow their own signal?",
        "Mass of the signal over that of the cells",
        lambda r: r.history["mass_signal"][-1] / r.history["mass_cells"][-1],
        *(1, "the balance of production and decay"),
    ),
    "busenberg-travis": Entry(
        "Do two populations under one pressure mix?",
        *("u + v at x = 0.1", lambda r: r.sample([0.1]).sum()),
        *(volumes(lambda rho: [[rho[0]]], caps, 0.1), "finite volumes for the sum"),
    ),
    "fisher-kolmogorov": Entry(
        "How closely is an invasion's wave followed?",
        *("L² error at t = 10", lambda r: r.errors["l2"]["c"], 4.95e-6),
        "BDF3 in Dany02sw/Fisher-Kolmogorov-Methods",
    ),
    "tumor-growth": Entry(
        "How fast does a tumour spread through its matrix?",
        *("Mass of the tumour at t = 0.4", last("history", "mass_tumour")),
        *(lambda _: references.spherical_tumour(), "finite volumes"),
    ),
    "porous-medium": Entry(
        "Does the solver follow an exact solution?",
        *("ρ at x = 0, t = 1", lambda r: r.sample([0])[0, 0], 1 / 12, "that solution"),
    ),
    "maxwell-stefan": Entry(
        "Can a gas flow against its own gradient?",
        *("The second gas at x = 0.72, t = 0.1977", last("probes", "second", 2)),
        *(0.1582, "finite volumes"),
    ),
    "duncan-toor": Entry(
        "How do three gases pass between two bulbs?",
        *("H₂ in the first bulb after 12 hours", last("probes", "H2", -2)),
        *(0.2691, "Duncan and Toor's measurement, digitised by the PyMRM Gallery to ±0.005"),
    ),
    "mixture": Entry(
        "How do three fluids spread that start with no solvent?",
        *("a at x = 0.1, t = 0.2", lambda r: r.sample([0.1])[0, 0]),
        volumes(fluids, blocks, 0.1),
        "finite volumes",
    ),
    "absorbing-wall": Entry(
        "What steady state do two reacting species reach before a wall that absorbs them?",
        *("u1 at x = 0.02", last("probes", "u1"), 0.71093, "finite volumes"),
    ),
    "two-layers": Entry(
        "How much solute gets through a membrane?",
        *("Mass on the right at t = 0.2", last("integrals", "right"), 0.1559343, "a series"),
    ),
    "uptake": Entry(
        "How much of a drug does a tissue bind, if each form exists on its own side alone?",
        *("Bound mass at t = 0.2", last("history", "mass_bound"), 0.1559343, "a series"),
    ),
    "two-bulbs": Entry(
        "Do the gases pass alike if the bulbs are single numbers?",
        *("H₂ in the first bulb after 12 hours", last("variables", "H2_left")),
        *(0.2691, "Duncan and Toor's measurement"),
    ),
    "capacitor": Entry(
        "What voltage does an electrode reach under an alternating current?",
        *("U at t = 1.25", last("variables", "U"), 0.83877, "finite volumes"),
    ),
    "given-current": Entry(
        "For how long can an electrode draw a given current?",
        *("Time of the stop", lambda r: r.time, 1.6466667, "a series"),
    ),
    "moving-trap": Entry(
        "How far does a cloud lag behind the trap that drags it?",
        *("Its centre at t = 5", last("integrals", "centre")),
        *((4 * np.sin(5) - 2 * np.cos(5) + 2 * np.exp(-10)) / 5, "the closed form"),
    ),
    "buckley-leverett": Entry(
        "How far does water push oil through a rock?",
        *("∫xu at t = 0.5", last("integrals", "moment"), 0.156291, "the entropy solution"),
    ),
    "taylor-aris": Entry(
        "How fast does shear smear out a dye?",
        "Amplitude of the wave at t = 2",
        lambda r: np.hypot(r.integrals["cosine"], r.integrals["sine"])[-1],
        *(0.5655105, "an independent computation"),
    ),
    "ion-transport": Entry(
        "How do ions of finite size crowd in a given potential?",
        *("Drop of log(cation / solvent)", fermi_drop, 8, "Fermi-Dirac statistics"),
    ),
    "double-layer": Entry(
        "How much charge does an electrode hold?",
        *("Charge", last("integrals", "charge"), 2 * np.sinh(2), "Gouy and Chapman's formula"),
    ),
    "diode": Entry(
        "What current does a diode carry at 0.5 V?",
        *("Current in A/cm²", lambda r: 1.6e-19 * (r.fluxes["p"] - r.fluxes["n"])[0]),
        *(1.815474e-2, "extrapolated Scharfetter-Gummel"),
    ),
}


def solved(name: str, entry: Entry, folder: Path) -> Any:
    if entry.study:
        return example(name).branches(*entry.study, directory=folder)
    if entry.vary:
        return example(name).fit(DOCS.parent / f"demos/{name}.csv", entry.vary, directory=folder)
    if not entry.command:
        return example(name).run(folder)
    program, *arguments = entry.command.replace("case.toml", str(EXAMPLES / f"{name}.toml")).split()
    tools = [Path(sys.executable).with_name(tool) for tool in ("mpirun", program)]
    command = [tools[0], "-n", "2", tools[1], *arguments, "--output", folder]
    subprocess.run(command, cwd=DOCS.parent, check=True, timeout=1800)
    return ldg.open_results(folder)


def section(name: str, entry: Entry, folder: Path) -> str:
    outcome = solved(name, entry, folder)
    if not entry.study and not entry.vary:
        ldg.plot(folder, animation=False)
    right = entry.right(folder) if callable(entry.right) else entry.right
    paths = (folder / file for file in ("beside.png", "fields.png", "branches.png", "fit.png"))
    pictures = [np.array(Image.open(path).convert("RGB")) for path in paths if path.exists()]
    picture = Image.fromarray(np.hstack(pictures)).quantize(256, Image.Quantize.MEDIANCUT)
    picture.save(DOCS / f"images/{name}.png", optimize=True)
    how = " Use `branches --parameter {} --to {}`.".format(*entry.study) if entry.study else ""
    how += f" Run it with `mpirun -n 2 {entry.command}`." * bool(entry.command)
    if entry.vary:
        how += f" Use `fit case.toml demos/{name}.csv --vary {' '.join(entry.vary)}`."
    warned = outcome.summary["warnings"] if entry.command else outcome.warnings
    return (
        f"{name}\n\n{entry.question}{how}\n\n![The result](images/{name}.png)\n\n"
        f"{entry.quantity}: **{entry.found(outcome):.7g}**, "
        f"against {right:.7g} from {entry.source}."
        + " The run warns that its mesh is coarse." * any("coarse" in text for text in warned)
        + "\n"
    )


packaged = {path.stem for path in EXAMPLES.iterdir()} | DEMOS
if packaged != set(ENTRIES):
    raise SystemExit(f"The examples and the entries differ in {packaged ^ set(ENTRIES)}.")
warnings.simplefilter("ignore", ldg.TrustWarning)
patterns.write_scratch_data(DOCS.parent / "demos/scratch-assay.csv")
page = DOCS / "gallery.md"
sections = {text.partition("\n")[0]: text for text in page.read_text().split("\n## ")[1:]}
with tempfile.TemporaryDirectory() as scratch:
    for name in sys.argv[1:] or ENTRIES:
        sections[name] = section(name, ENTRIES[name], Path(scratch, name))
        page.write_text(
            "\n## ".join([HEAD, *(sections[key] for key in ENTRIES if key in sections)])
        )
