"""A case file as the library's objects."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ...base import notices, validation
from ...base.errors import InputError, concerning
from ...base.failures import ending_all_ranks
from ...base.parallel import check_launcher, on_root
from ...formulas.tables.table import Table
from ...mesh.domain import as_domain
from ...mesh.files.xdmf_files import data_files
from ...newton.options import Solver
from ...physics.problem import Problem
from ...physics.space import Space
from ...results.directory import FILES
from ...results.files import checkpoint
from ...results.files.options import Output
from ...results.result import Result
from ...stepping.options import Time
from ...studies.accuracy.request import requested_accuracy
from ...studies.analysis.convergence import ConvergenceTable, convergence_table
from ...studies.branching.branches import MOST_BRANCHES, explore
from ...studies.branching.diagram import POINTS, SPECIAL, STATES, Diagram
from ...studies.fitting import report
from ...studies.fitting.coordinates import Bounds
from ...studies.fitting.estimate import Fit
from ...studies.fitting.experiments import UNNAMED, Experiment
from ...studies.fitting.fit import fit_experiments, require_common
from ...studies.fitting.table import MeasuredData
from ...studies.scanning.folder import SCAN_FILES
from ...studies.scanning.scan import scan
from ...studies.solve import complete
from .building import build_integrals, build_problem
from .experiments import experiments_of, in_experiment, parameters_set_by
from .loading import as_text, overridden, read_document, validated
from .schema import CaseFile, TimeTable
from .values import as_spelt_in
from .variation import Variation

_LOOSEST_TOLERANCE = 1e-6
"""A study of convergence starts from the case's tolerance in time, or from this if it is less."""
_TIGHTEST_TOLERANCE = 1e-12
"""It tightens the tolerance from mesh to mesh, down to this, the least that `Time` takes."""


@dataclass(frozen=True)
class Case:
    """What `solve` takes, as the file at `path` describes it. `read_case` makes one."""

    path: Path
    problem: Problem
    time: Time
    space: Space
    solver: Solver
    output: Output
    # The validated file, with its defaults filled in.
    _case_file: CaseFile = field(repr=False)
    # The warnings that were given while it was read, which its runs keep.
    _warnings: list[str] = field(default_factory=list, repr=False)
    # The file as it was written, from which it is made anew for other values of its parameters.
    _document: dict[str, Any] = field(default_factory=dict, repr=False)
    # The measured tables, which need not be read again.
    _data_tables: Mapping[str, Table] = field(default_factory=dict, repr=False)

    def run(
        self,
        directory: str | PathLike[str] | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
    ) -> Result:
        """Solve. With a `directory`, the results and case.toml are written there."""
        if directory is not None and not resume:
            self._protect_inputs(directory, FILES)
        output = replace(self.output, directory=directory, resume=resume, overwrite=overwrite)
        with in_file(self.path):
            return complete(
                self.problem,
                self.time,
                self.space,
                self.solver,
                output,
                None,  # There is no callback.
                as_text(self._case_file),
                self._warnings,
            )

    def converge(self, levels: int = 3, *, progress: bool = False) -> ConvergenceTable:
        """Solve on `levels` meshes, each twice as fine, with a time error that falls as h^(p+1)."""
        space = replace(self.space, accuracy=None)
        output = Output(progress=progress)
        mesh = self._case_file.mesh
        with in_file(self.path):
            if mesh.file is None and mesh.cells is None:
                raise InputError("A study of convergence starts from a mesh. Give it `cells`.")
            domain = as_domain(self.problem.domain)
            is_curved = domain.mesh.geometry.cmaps[0].degree > 1
            if domain.is_manifold or (self.problem.surfaces and is_curved and mesh.file):
                raise InputError(
                    "Halving the cells of a curve or a surface would not follow its shape. Make "
                    "finer meshes yourself, and compare the runs with `convergence_table`."
                )
            # The finest mesh may not fit into the memory, so it is made first.
            problems = {level: self._refined_problem(level) for level in reversed(range(levels))}
            return convergence_table(
                complete(problems[level], self._refined_time(level), space, self.solver, output)
                for level in range(levels)
            )

    def branches(
        self,
        parameter: str,
        end: float,
        *,
        most: int = MOST_BRANCHES,
        directory: str | PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> Diagram:
        """Follow steady states as `branches` does, from the parameter's value in the file.

        The case's `time` is not used.
        """
        if directory is not None:
            self._protect_inputs(directory, [STATES, POINTS, SPECIAL])
        with in_file(self.path):
            variation = self._variation([parameter])
            ((name, start),) = variation.start.items()
            return explore(
                lambda value: variation(np.array([value])),
                (start, end),
                self.space,
                self.solver,
                most,
                directory,
                overwrite,
                name,
                variation.text,
                self._warnings,
            )

    def fit(
        self,
        data: MeasuredData,
        vary: Sequence[str],
        *,
        each: Sequence[str] = (),
        bounds: Bounds | None = None,
        profile: bool = False,
        directory: str | PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> Fit:
        """Fit the parameters to `vary` as `fit` does, from the values that the file has.

        Those in `each` are varied too, and have a value of their own in each experiment.
        """
        if directory is not None:
            self._protect_inputs(directory, report.FILES)
        with in_file(self.path):
            own = self._spelt_as_in_file([each] if isinstance(each, str) else each)
            names = self._spelt_as_in_file([vary] if isinstance(vary, str) else vary)
            names += [name for name in own if name not in names]
            experiments = {}
            for name, entries in experiments_of(self._case_file).items():
                is_set = self._spelt_as_in_file(parameters_set_by(entries))
                require_common(name, [k for k in names if k in is_set and k not in own])
                with in_experiment(name):
                    changed = self._changed(entries)
                    if directory is not None:
                        changed._protect_inputs(directory, report.FILES)
                    experiments[name] = changed._as_experiment(names)
            if isinstance(bounds, Mapping):
                bounds = dict(
                    zip(self._spelt_as_in_file(list(bounds)), bounds.values(), strict=True)
                )
            return fit_experiments(
                experiments or {UNNAMED: self._as_experiment(names)},
                data,
                own,
                bounds or {},
                profile=profile,
                directory=directory,
                overwrite=overwrite,
            )

    def scan(
        self,
        over: Mapping[str, ArrayLike],
        *,
        directory: str | PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
    ) -> dict[str, np.ndarray]:
        """Run every combination of these values of parameters, and return the columns of scan.csv.

        Each rank takes runs of its own. One that fails is a row that says why. With a `directory`,
        the table and its picture are written there, and the scan can be resumed.
        """
        if not isinstance(over, Mapping):
            raise InputError("scan needs the parameters' values by name: {'b': [0.9, 1.0, 1.1]}.")
        if directory is not None:
            self._protect_inputs(directory, SCAN_FILES)

        def run_alone(values: Mapping[str, float]) -> Result:
            entries = {f"parameters.{name}": value for name, value in values.items()}
            with in_file(self.path):
                case = self._changed(entries, MPI.COMM_SELF)
            return case.run()

        with in_file(self.path):
            names = self._variation(list(over)).start
            return scan(
                run_alone,
                dict(zip(names, over.values(), strict=True)),
                self._comm,
                self._identity,
                None if directory is None else Path(directory),
                resume=resume,
                overwrite=overwrite,
            )

    @property
    def _comm(self) -> MPI.Comm:
        return as_domain(self.problem.domain).comm

    def _changed(self, entries: Mapping[str, Any], comm: MPI.Comm | None = None) -> "Case":
        """The case with these entries replaced, on its own ranks or on those of `comm`."""
        return _from_document(self.path, overridden(self._document, entries), comm or self._comm)

    def _spelt_as_in_file(self, parameters: Sequence[str]) -> list[str]:
        """The names of these parameters, as the file spells them."""
        return [as_spelt_in(self._case_file.parameters, name) for name in parameters]

    def _as_experiment(self, varied: Sequence[str]) -> Experiment:
        variation = self._variation(varied)
        return Experiment(variation, variation.start, self.time, self.space, self.solver)

    def _identity(self) -> str:
        """A digest of the case and of the files that it reads, wherever they lie."""

        def digest() -> str:
            text = json.dumps(self._document, sort_keys=True, default=str)
            summed = hashlib.sha256(text.encode())
            for path in self._input_files()[1:]:  # The first is the case file itself.
                if path.is_file():  # An XDMF file may name one that the mesh does not need.
                    summed.update(path.read_bytes())
            return summed.hexdigest()

        return on_root(self._comm, digest)

    def _protect_inputs(self, directory: str | PathLike[str], written: Sequence[str]) -> None:
        """Refuse to write these files and folders over one that the case is made of."""
        targets = [Path(directory, name).resolve() for name in written]
        for file in self._input_files():
            if any(file.resolve().is_relative_to(target) for target in targets):
                raise InputError(
                    f"The results would replace {file}, which the case needs. Write them elsewhere."
                )

    def _input_files(self) -> list[Path]:
        """The case file, and the files of its mesh, its tables and its initial datum."""
        case_file = self._case_file
        paths = [self.path]
        if case_file.mesh.file:
            paths += [Path(case_file.mesh.file), *data_files(Path(case_file.mesh.file))]
        paths += [Path(table.file) for table in case_file.tables.values()]
        if case_file.initial and case_file.initial.earlier:
            paths.append(Path(case_file.initial.earlier, checkpoint.NAME))
        return paths

    def _variation(self, names: Sequence[str]) -> Variation:
        domain = as_domain(self.problem.domain)
        return Variation(self._document, self.path.parent, domain, self._data_tables, names)

    def _refined_problem(self, level: int) -> Problem:
        """The problem on the mesh whose cells are halved `level` times."""
        problem, _ = build_problem(
            self._case_file,
            self.path.parent,
            self._comm,
            refinements=level,
            data_tables=self._data_tables,
        )
        return problem

    def _refined_time(self, level: int) -> Time:
        """The options with which the error in time falls as that in space does, on that mesh."""
        time = replace(self.time, stop=None)
        error_ratio = 0.5 ** (level * (self.space.degree + 1))
        if time.control == "error":
            first_tolerance = min(time.tolerance or _LOOSEST_TOLERANCE, _LOOSEST_TOLERANCE)
            return replace(time, tolerance=max(first_tolerance * error_ratio, _TIGHTEST_TOLERANCE))
        if time.control == "steady" or time.step is None:
            return time
        order = time.order or 1
        return replace(time, control="fixed", step=time.step * error_ratio ** (1 / order))


def read_case(
    path: str | PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    experiment: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Case:
    """Read a case file. All ranks call it together.

    `overrides` replaces entries, as in {"time.end": 2}. With the name of an `experiment`, that
    one's entries are replaced before these.
    """
    check_launcher()
    path = Path(path)
    with ending_all_ranks(comm), in_file(path):
        document = on_root(comm, lambda: read_document(path, overrides or {}))
        if experiment is None:
            return _from_document(path, document, comm)
        experiments = experiments_of(validated(document))
        validation.one_of("experiment", experiment, experiments)
        with in_experiment(experiment):
            document = overridden(overridden(document, experiments[experiment]), overrides or {})
            return _from_document(path, document, comm)


def _from_document(path: Path, document: dict[str, Any], comm: MPI.Comm) -> Case:
    """Check the document of the file at `path`, and build its case. All ranks call it together."""
    with notices.keeping([]) as warnings:
        case_file = validated(document)
        with concerning("time"):
            time = Time(**case_file.time.model_dump(exclude={"stop"}, exclude_none=True))
        with concerning("space"):
            chosen = {key: value for key, value in case_file.space if value not in ("auto", None)}
            space = Space(**chosen)
        with concerning("solver"):
            solver = Solver(**{key: value for key, value in case_file.solver if value != "auto"})
        problem, formulas = build_problem(case_file, path.parent, comm)

        solver_chooses_mesh = requested_accuracy(problem, space)
        if not solver_chooses_mesh:
            case_file.time = _with_defaults(case_file.time, time)
        if case_file.time.stop is not None:
            time = replace(time, stop=formulas.of_measures("time.stop", case_file.time.stop))
        with concerning("output"):
            integrals = build_integrals(case_file, formulas)
            output = Output(
                **case_file.output.model_dump(exclude={"integrals"}), integrals=integrals
            )
        return Case(
            path=path,
            problem=problem,
            time=time,
            space=space,
            solver=solver,
            output=output,
            _case_file=case_file,
            _warnings=warnings,
            _document=document,
            _data_tables=formulas.tables,
        )


def _with_defaults(table: TimeTable, time: Time) -> TimeTable:
    """The table with the defaults that `time` has filled in, for the case.toml of a run."""
    entries = asdict(time)
    if time.tolerance is not None:
        entries["tolerance"] = float(time.tolerance)
    # These stay as they were written. `max_steps` shapes no result, so its default is not stored.
    entries["max_steps"] = table.max_steps
    entries["stop"] = table.stop
    entries["explicit"] = table.explicit
    return TimeTable.model_construct(**entries)


@contextmanager
def in_file(path: Path) -> Iterator[None]:
    """Put the file and the key in front of the message of the block's `InputError`."""
    try:
        yield
    except InputError as error:
        parts = [str(path), error.key, str(error)]
        raise InputError(": ".join(part for part in parts if part)) from error
