"""A case file as the library's objects."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ...base import notices
from ...base.errors import InputError, concerning
from ...base.failures import ending_all_ranks
from ...base.parallel import check_launcher, on_root
from ...formulas.tables.table import Table
from ...mesh.domain import as_domain
from ...newton.options import Solver
from ...physics.problem import Problem
from ...physics.space import Space
from ...results.directory import FILES
from ...results.files import checkpoint
from ...results.files.options import Output
from ...results.result import Result
from ...stepping.options import Time
from ...studies.accuracy.request import asked
from ...studies.analysis.convergence import ConvergenceTable, convergence_table
from ...studies.branching.branches import MOST_BRANCHES, explore
from ...studies.branching.diagram import POINTS, SPECIAL, STATES, Diagram
from ...studies.fitting.fit import Fit, fit_setup
from ...studies.fitting.measurements import Data
from ...studies.solve import complete
from .building import build_integrals, build_problem
from .loading import as_text, read_document, validated
from .schema import CaseFile, TimeTable
from .variation import Variation


@dataclass(frozen=True)
class Case:
    """What `solve` takes, as the file at `path` describes it. `read_case` makes one."""

    path: Path
    problem: Problem
    time: Time
    space: Space
    solver: Solver
    output: Output
    _tables: CaseFile = field(repr=False)
    _warnings: list[str] = field(default_factory=list, repr=False)
    _document: dict[str, Any] = field(default_factory=dict, repr=False)
    _read: Mapping[str, Table] = field(default_factory=dict, repr=False)

    def run(
        self, directory: str | PathLike[str], *, resume: bool = False, overwrite: bool = False
    ) -> Result:
        """Solve, and write the results with case.toml to `directory`."""
        if not resume:
            self._require_kept(directory, *FILES)
        output = replace(self.output, directory=directory, resume=resume, overwrite=overwrite)
        options = self.time, self.space, self.solver, output
        with in_file(self.path):
            return complete(self.problem, *options, None, as_text(self._tables), self._warnings)

    def converge(self, levels: int = 3, *, progress: bool = False) -> ConvergenceTable:
        """Solve on `levels` meshes, each twice as fine, with a time error that falls as h^(p+1)."""
        comm = as_domain(self.problem.domain).comm
        space, output = replace(self.space, accuracy=None), Output(progress=progress)
        with in_file(self.path):
            if self._tables.mesh.file is None and self._tables.mesh.cells is None:
                raise InputError("A study of convergence starts from a mesh. Give it `cells`.")
            problems = [
                build_problem(self._tables, self.path.parent, comm, level, read=self._read)[0]
                for level in range(levels - 1, -1, -1)  # the largest may not fit: try it first
            ]
            return convergence_table(
                complete(problem, self._refined_time(level), space, self.solver, output)
                for level, problem in enumerate(reversed(problems))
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
        """As `branches`, from the parameter's value in the file. `time` is not used."""
        if directory is not None:
            self._require_kept(directory, STATES, POINTS, SPECIAL)
        with in_file(self.path):
            varied = self._varied([parameter])
            ((name, start),) = varied.start.items()
            return explore(
                lambda value: varied(np.array([value])),
                (start, end),
                *(self.space, self.solver, most, directory, overwrite),
                *(name, varied.text, self._warnings),
            )

    def fit(
        self,
        data: Data,
        vary: Sequence[str],
        *,
        directory: str | PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> Fit:
        """As `fit`, from the values that the file has for the parameters to `vary`."""
        with in_file(self.path):
            varied = self._varied([vary] if isinstance(vary, str) else vary)
            return fit_setup(
                varied, data, varied.start, self.time, self.space, self.solver, directory, overwrite
            )

    def _require_kept(self, directory: str | PathLike[str], *written: str) -> None:
        """Refuse to write these files and folders over one that the case is made of."""
        tables, replaced = self._tables, [Path(directory, name).resolve() for name in written]
        used: list[Path | str | None] = [
            self.path,
            tables.mesh.file,
            *(table.file for table in tables.tables.values()),
        ]
        if tables.initial and tables.initial.earlier:
            used.append(Path(tables.initial.earlier, checkpoint.NAME))
        for file in (Path(name) for name in used if name):
            if any(map(file.resolve().is_relative_to, replaced)):
                raise InputError(
                    f"The results would replace {file}, which the case needs. Write them elsewhere."
                )

    def _varied(self, names: Sequence[str]) -> Variation:
        domain = as_domain(self.problem.domain)
        return Variation(self._document, self.path.parent, domain, self._read, names)

    def _refined_time(self, level: int) -> Time:
        time, gain = replace(self.time, stop=None), 0.5 ** (level * (self.space.degree + 1))
        if time.control == "error":
            return replace(time, tolerance=max(min(time.tolerance or 1, 1e-6) * gain, 1e-12))
        if time.control == "steady" or time.step is None:
            return time
        return replace(time, control="fixed", step=time.step * gain ** (1 / (time.order or 1)))


def read_case(
    path: str | PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Case:
    """Read a case file. `overrides` replaces entries, as in {"time.end": 2}."""
    check_launcher()
    path = Path(path)
    with ending_all_ranks(comm), in_file(path), notices.keeping([]) as warnings:
        document = on_root(comm, lambda: read_document(path, overrides or {}))
        tables = validated(document)
        with concerning("time"):
            time = Time(**tables.time.model_dump(exclude={"stop"}, exclude_none=True))
        with concerning("space"):
            space = Space(
                **{key: value for key, value in tables.space if value not in ("auto", None)}
            )
        with concerning("solver"):
            solver = Solver(**{key: value for key, value in tables.solver if value != "auto"})
        problem, formulas = build_problem(tables, path.parent, comm)
        if not asked(problem, space):
            filled = asdict(time) | {"max_steps": tables.time.max_steps}  # it shapes no result
            filled["stop"], filled["explicit"] = tables.time.stop, tables.time.explicit
            filled["tolerance"] = time.tolerance and float(time.tolerance)
            tables.time = TimeTable.model_construct(**filled)
        if tables.time.stop is not None:
            time = replace(time, stop=formulas.of_measures("time.stop", tables.time.stop))
        with concerning("output"):
            integrals = build_integrals(tables, formulas)
            output = Output(**tables.output.model_dump() | {"integrals": integrals})
        hidden = tables, warnings, document, formulas.tables
        return Case(path, problem, time, space, solver, output, *hidden)


@contextmanager
def in_file(path: Path) -> Iterator[None]:
    """Put the file and the key in front of an error's message."""
    try:
        yield
    except InputError as error:
        raise InputError(": ".join(filter(None, [str(path), error.key, str(error)]))) from error
