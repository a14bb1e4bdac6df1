"""The commands. Each is a few calls of the library."""

import warnings
from argparse import Namespace
from importlib import resources
from pathlib import Path

from mpi4py import MPI

from ..base import validation
from ..base.parallel import on_root
from ..mesh.domain import as_domain
from ..results.files import files
from ..results.observers.resolution import LEFT_OUT
from ..results.stored import pictures
from ..studies.analysis import stability as linear_stability
from ..studies.analysis.inspection import check_problem
from .case.case import Case, in_file, read_case

_LISTED_MODES = 30


def run(options: Namespace) -> None:
    """Solve a case."""
    case, directory = _case(options), _directory(options)
    result = case.run(directory, resume=options.resume, overwrite=options.overwrite)
    state = "Stopped" if result.stopped else "Steady" if result.steady else "Finished"
    print(f"{state} at t = {result.time:g} after {result.statistics['steps']} steps: {directory}")
    if accuracy := result.accuracy:
        print("Estimated relative error: {estimated:.1e}, for {asked:g}".format(**accuracy))
        if "resolved" in accuracy:
            print("Estimated error of the resolution alone: {resolved:.1e}".format(**accuracy))
    else:
        estimates = ", ".join(f"{name} {error:.1e}" for name, error in result.resolution.items())
        print(f"Estimated relative error in space: {estimates}")
        print(LEFT_OUT)
    if case.problem.exact is not None:
        for name, error in result.errors["l2"].items():
            print(f"L2 error of {name}: {error:.4e}")


def check(options: Namespace) -> None:
    """Check the input, say what endangers the run, and estimate its size."""
    case = _case(options)
    with in_file(case.path), warnings.catch_warnings(action="ignore"):  # the report has them
        print(check_problem(case.problem, case.time, space=case.space, output=case.output))


def converge(options: Namespace) -> None:
    """Solve on ever finer meshes, and tabulate and plot the errors."""
    case, directory = _case(options), _unused(options, "convergence.csv")
    fewest = 3 if case.problem.exact is None else 2
    table = case.converge(validation.integer("--levels", options.levels, fewest, 12), progress=True)
    print(table)
    on_root(MPI.COMM_WORLD, lambda: table.save(directory))
    print(f"The table and its plot are in {directory}")


def stability(options: Namespace) -> None:
    """Find a uniform equilibrium and the modes that grow from it."""
    case, directory = _case(options), _unused(options, "modes.csv")
    with in_file(case.path):
        found = linear_stability.stability(case.problem, near=options.near)
    values = zip(case.problem.model.species, found.equilibrium, strict=True)
    print("Equilibrium:", ", ".join(f"{name} = {value:.8g}" for name, value in values))
    kind = "periodic box" if as_domain(case.problem.domain).periodic else "box"
    print(f"{len(found.modes) or 'No'} modes of the {kind} grow, if no flux leaves it.")
    for mode, rate in list(found.modes.items())[:_LISTED_MODES]:
        print(f"  ({', '.join(map(str, mode))})  rate {rate:.{'4f' if rate > 0.01 else '4e'}}")
    if any(map(any, found.modes)):
        size = found.cell_size(case.space.degree)
        print(f"At degree {case.space.degree}, use cells of at most {size:.2g} across.")
    on_root(MPI.COMM_WORLD, lambda: found.save(directory))
    print(f"All modes and the dispersion relation are in {directory}")


def branches(options: Namespace) -> None:
    """Follow steady states in a parameter, with their stability and their bifurcations."""
    case = read_case(options.case, dict(options.set) | {"time": {"control": "steady"}})
    directory = _directory(options)
    found = case.branches(
        options.parameter,
        options.to,
        most=options.most,
        directory=directory,
        overwrite=options.overwrite,
    )
    for number, reason in found.endings.items():
        count = (found.points["branch"] == number).sum()
        print(f"Branch {number} has {count} points, and ends as {reason}.")
        for kind, branch, value in zip(*found.special.values(), strict=True):
            if branch == number:
                print(f"  {kind:6} at {options.parameter} = {value:.9g}")
    print(f"The diagram, its tables and its states are in {directory}")


def fit(options: Namespace) -> None:
    """Find the parameters with which a case comes closest to measured data."""
    directory = _directory(options)
    found = _case(options).fit(
        options.data, options.vary, directory=directory, overwrite=options.overwrite
    )
    for name, value in found.values.items():
        print(f"{name} = {value:.7g} ± {found.errors[name]:.2g}")
    print(
        f"The {len(found.measured)} values are missed by {found.residual:.3g} (root mean square)."
    )
    print(f"The correlations and the picture are in {directory}")


def plot(options: Namespace) -> None:
    """Draw the fields, the diagnostics and an animation of a run."""
    print(*pictures.plot(options.directory, mesh=options.mesh), sep="\n")


def export(options: Namespace) -> None:
    """Sample every output time of a run on a regular grid, as CSV or NetCDF."""
    from ..results.stored.export import export  # SciPy's interpolation is slow to import

    given = options.directory, options.points, options.output
    on_root(MPI.COMM_WORLD, lambda: export(*given, overwrite=options.overwrite))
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
            print(f"{name:20}{text.splitlines()[0].lstrip('# ')}")
        return
    name = options.name.lower().replace("_", "-").removesuffix(".toml")
    validation.one_of("example", name, texts)
    print(texts[name], end="")


def _case(options: Namespace) -> Case:
    return read_case(options.case, dict(options.set))


def _directory(options: Namespace) -> Path:
    return options.output or Path("results", options.case.stem)


def _unused(options: Namespace, name: str) -> Path:
    path = _directory(options) / name
    on_root(MPI.COMM_WORLD, lambda: files.require_free(path, options.overwrite))
    return path.parent
