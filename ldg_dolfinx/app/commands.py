"""The commands. Each is a few calls of the library.

A command's name is that of its function, and users see its docstring as its help.
"""

import warnings
from argparse import Namespace
from importlib import resources
from pathlib import Path

from mpi4py import MPI

from ..base import validation
from ..base.errors import InputError, SolveError
from ..base.parallel import on_root
from ..mesh.domain import as_domain
from ..results.files import files
from ..results.observers.resolution import ESTIMATE_CAVEAT
from ..results.stored import pictures
from ..studies.analysis import stability as linear_stability
from ..studies.analysis.inspection import check_problem
from ..studies.fitting.report import interval_in_words, to_digits_of
from .case.case import Case, in_file, read_case

_MOST_LEVELS = 12
"""The most meshes that a study of convergence may ask for."""
_LISTED_MODES = 30
"""The most growing modes that are printed. The file has them all."""
_SMALL_RATE = 0.01
"""Rates of growth up to this are printed with an exponent."""


def run(options: Namespace) -> None:
    """Solve a case."""
    case = read_case(options.case, dict(options.set), experiment=options.experiment)
    directory = _directory(options)
    if options.experiment and not options.output:
        directory = directory.with_name(f"{directory.name}-{options.experiment.replace('/', '-')}")
    result = case.run(directory, resume=options.resume, overwrite=options.overwrite)
    if result.stopped:
        ending = "Stopped"
    elif result.steady:
        ending = "Steady"
    else:
        ending = "Finished"
    print(f"{ending} at t = {result.time:g} after {result.statistics['steps']} steps: {directory}")

    accuracy = result.accuracy
    if accuracy:
        print(f"Estimated relative error: {accuracy['estimated']:.1e}, for {accuracy['asked']:g}")
        if "resolved" in accuracy:
            print(f"Estimated error of the resolution alone: {accuracy['resolved']:.1e}")
    else:
        estimates = ", ".join(f"{name} {error:.1e}" for name, error in result.resolution.items())
        print(f"Estimated relative error in space: {estimates}")
        print(ESTIMATE_CAVEAT)
    if case.problem.exact is not None:
        for name, error in result.errors["l2"].items():
            print(f"L2 error of {name}: {error:.4e}")


def check(options: Namespace) -> None:
    """Check the input, say what endangers the run, and estimate its size."""
    case = _case(options)
    # The report lists the warnings itself.
    with in_file(case.path), warnings.catch_warnings(action="ignore"):
        print(check_problem(case.problem, case.time, space=case.space, output=case.output))


def converge(options: Namespace) -> None:
    """Solve on ever finer meshes, and tabulate and plot the errors."""
    case = _case(options)
    directory = _directory_free_of(options, "convergence.csv")
    # An order needs two errors. Without an exact solution, each error needs two meshes.
    fewest_levels = 3 if case.problem.exact is None else 2
    levels = validation.integer("--levels", options.levels, fewest_levels, _MOST_LEVELS)
    table = case.converge(levels, progress=True)
    print(table)
    on_root(MPI.COMM_WORLD, lambda: table.save(directory))
    print(f"The table and its plot are in {directory}")


def stability(options: Namespace) -> None:
    """Find a uniform equilibrium and the modes that grow from it."""
    case = _case(options)
    directory = _directory_free_of(options, "modes.csv")
    with in_file(case.path):
        analysis = linear_stability.stability(case.problem, near=options.near)
    values = zip(case.problem.model.species, analysis.equilibrium, strict=True)
    print("Equilibrium:", ", ".join(f"{name} = {value:.8g}" for name, value in values))
    kind = "periodic box" if as_domain(case.problem.domain).periodic else "box"
    print(f"{len(analysis.modes) or 'No'} modes of the {kind} grow, if no flux leaves it.")
    for mode, rate in list(analysis.modes.items())[:_LISTED_MODES]:
        shown_rate = f"{rate:.4f}" if rate > _SMALL_RATE else f"{rate:.4e}"
        print(f"  ({', '.join(map(str, mode))})  rate {shown_rate}")
    has_pattern = any(any(mode) for mode in analysis.modes)  # The mode (0, …, 0) is uniform.
    if has_pattern:
        size = analysis.cell_size(case.space.degree)
        print(f"At degree {case.space.degree}, use cells of at most {size:.2g} across.")
    on_root(MPI.COMM_WORLD, lambda: analysis.save(directory))
    print(f"All modes and the dispersion relation are in {directory}")


def branches(options: Namespace) -> None:
    """Follow steady states in a parameter, with their stability and their bifurcations."""
    case = read_case(options.case, dict(options.set) | {"time": {"control": "steady"}})
    directory = _directory(options)
    diagram = case.branches(
        options.parameter,
        options.to,
        most=options.most,
        directory=directory,
        overwrite=options.overwrite,
    )
    for number, reason in diagram.endings.items():
        count = (diagram.points["branch"] == number).sum()
        print(f"Branch {number} has {count} points, and ends as {reason}.")
        for kind, branch, value in zip(*diagram.special.values(), strict=True):
            if branch == number:
                print(f"  {kind:6} at {options.parameter} = {value:.9g}")
    print(f"The diagram, its tables and its states are in {directory}")


def fit(options: Namespace) -> None:
    """Find the parameters with which a case comes closest to measured data."""
    directory = _directory(options)
    case = _case(options)
    fitted = case.fit(
        options.data,
        [name for name, _ in options.vary],
        each=[name for name, _ in options.each],
        bounds={name: ends for name, ends in [*options.vary, *options.each] if ends},
        profile=options.profile,
        directory=directory,
        overwrite=options.overwrite,
    )
    for name, value in fitted.values.items():
        error = fitted.errors[name]
        line = f"{name} = {to_digits_of(value, error)} ± {to_digits_of(error, error)}"
        if name in fitted.intervals:
            line += f", 95 % interval {interval_in_words(*fitted.intervals[name], error)}"
        print(line)
    count = len(fitted.measured)
    print(f"The {count} values are missed by {fitted.residual:.3g} (root mean square).")
    freedom = count - len(fitted.values)
    scale = " (in the data's units, as they have no errors)" if fitted.deviations is None else ""
    print(f"χ² = {fitted.chi_squared:.4g}{scale}, for {freedom} degrees of freedom.")
    print(f"AIC = {fitted.aic:.1f}")
    print(f"The predictions, the correlations and the pictures are in {directory}")


def scan(options: Namespace) -> None:
    """Run a case for every combination of some values of its parameters."""
    directory = _directory(options)
    over = dict(options.over)
    if len(over) < len(options.over):
        raise InputError("A parameter is named twice after --over.")
    table = _case(options).scan(
        over, directory=directory, resume=options.resume, overwrite=options.overwrite
    )
    if not (table["status"] == "finished").any():
        raise SolveError(f"Every run has failed. The first said: {table['message'][0]}")
    print(f"The table and its picture are in {directory}")


def plot(options: Namespace) -> None:
    """Draw the fields, the diagnostics and an animation of a run."""
    print(
        *pictures.plot(options.directory, animation=not options.no_animation, mesh=options.mesh),
        sep="\n",
    )


def export(options: Namespace) -> None:
    """Sample every output time of a run on a regular grid, as CSV or NetCDF."""
    from ..results.stored.export import export  # SciPy's interpolation is slow to import.

    def write() -> None:
        export(options.directory, options.points, options.output, overwrite=options.overwrite)

    on_root(MPI.COMM_WORLD, write)
    print(options.output)


def examples(options: Namespace) -> None:
    """List the packaged cases, or print one."""
    folder = resources.files("ldg_dolfinx") / "examples"
    texts = {
        file.name.removesuffix(".toml"): file.read_text(encoding="utf-8")
        for file in sorted(folder.iterdir(), key=lambda file: file.name)
    }
    if options.name is None:
        for name, text in texts.items():
            title = text.splitlines()[0].lstrip("# ")
            print(f"{name:20}{title}")
        return
    name = options.name.lower().replace("_", "-").removesuffix(".toml")
    validation.one_of("example", name, texts)
    print(texts[name], end="")


def _case(options: Namespace) -> Case:
    return read_case(options.case, dict(options.set))


def _directory(options: Namespace) -> Path:
    return options.output or Path("results", options.case.stem)


def _directory_free_of(options: Namespace, file_name: str) -> Path:
    """The folder for a study. It must not hold that file, unless it may be overwritten."""
    path = _directory(options) / file_name
    on_root(MPI.COMM_WORLD, lambda: files.require_free(path, options.overwrite))
    return path.parent
