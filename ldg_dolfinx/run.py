"""One run: the time loop, which tells its observers."""

import time as clock
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from .base import failures, notices, parallel, signals
from .base.errors import InputError, Interrupted, SolveError, concerning
from .base.progress import Progress
from .mesh.domain import as_domain
from .newton.options import Solver
from .physics.data.checks import check_data
from .physics.problem import Problem
from .physics.scales.sizes import Sizes
from .physics.scales.upper_bounds import discretize_with_bounds, kept_bounds
from .physics.space import Space
from .results.directory import Directory, earlier_checkpoint
from .results.files.options import Output, output_times
from .results.observers.catalogue import OBSERVERS
from .results.observers.observer import ObservedRun, Observer
from .results.observers.resolution import Resolution
from .results.observers.table import TableObserver
from .results.result import Result
from .stepping.integrator import Report
from .stepping.method import Method
from .stepping.options import Time
from .stepping.stopping import Stopping

type Callback = Callable[[Result], object]

_CALLBACK_PATIENCE = 20.0


class Run:
    """Making one checks all the input, and writes nothing. Use it within `notices.keeping`.

    `history` is where it stands, and `report` is of its last step. `resolution` makes the observer
    that judges the mesh. A resumed run is `rewound` to t = 0 if its upper bounds have changed.
    """

    def __init__(
        self,
        problem: Problem,
        time: Time,
        space: Space,
        solver: Solver,
        output: Output,
        resolution: Callable[[ObservedRun], Resolution] = Resolution,
    ) -> None:
        self._started = self._stepping = clock.perf_counter()
        parallel.check_launcher()
        self._comm = comm = as_domain(problem.domain).comm
        earlier = earlier_checkpoint(output, comm)
        if earlier:
            earlier.require_same("model", list(problem.names))
            if earlier.time > (time.end or np.inf):
                raise InputError(
                    f"The run is already at t = {earlier.time:g}, beyond the end {time.end:g}."
                )
        stored = earlier.upper_bounds if earlier else None
        self.discretization = discretization = discretize_with_bounds(
            problem, space, stored=stored, explicit=time.explicit is not False
        )
        check_data(discretization.inventory, discretization.basis, time.end)
        start = earlier if stored == kept_bounds(discretization.problem.model) else None
        self.rewound = start is not earlier
        sizes = Sizes(discretization, time.end or 1.0, start.extent if start else None)
        self.method = Method(discretization, sizes, time, solver)
        self.integrator = self.method.integrator
        self._scene = ObservedRun(discretization, self.method, output)
        self.resolution = resolution(self._scene)
        self._observers: list[Observer] = [
            self.resolution if kind is Resolution else kind(self._scene) for kind in OBSERVERS
        ]
        self._records = {o.name: o for o in self._observers if isinstance(o, TableObserver)}
        self._directory = None
        if output.directory is not None:
            self._directory = Directory(self._scene, self._observers, earlier, rewound=self.rewound)
        self.history = (
            start.history(self.integrator, discretization.basis) if start else self.method.begin()
        )
        self.report = Report([], [])
        if self._directory:
            output = replace(output, times=[*output.times, *self._directory.times])
        with concerning("output"):
            self._stops = output_times(output, self.history.state.time, self.integrator.end)
        self.method.prepare(self.history.state, self.history.plan.dt)
        self._stopping = None if time.stop is None else Stopping(discretization, self.method, time)
        self.stopped = bool(self._stopping and self._stopping.holds(self.history.state))

    def complete(self, callback: Callback | None = None, case: str | None = None) -> Result:
        """Integrate to the end. `case` is the text of case.toml."""
        directory = self._directory
        with ExitStack() as stack:
            if directory:
                stack.callback(directory.close)
                stack.enter_context(signals.deferred())
                directory.open(self.history, case)
            try:
                self._loop(callback)
            except SolveError as error:
                error.result = self._conclude("failed", str(error))
                raise
            except Interrupted as stop:
                place = f" at t = {self.history.state.time:g}. The run can be resumed"
                stop.args = (f"Interrupted{place * bool(directory)}.",)
                self._conclude("interrupted", str(stop))
                raise
            return self._conclude("finished")

    def _loop(self, callback: Callback | None) -> None:
        integrator, directory = self.integrator, self._directory
        if not self._records["history"].rows:
            self._tell(output=True)
        if directory:
            directory.write_summary(self.history, self.result("running"))
        self._stepping = clock.perf_counter()
        shown = self._scene.output.shows_progress
        with Progress(self._comm, integrator.time.end, shown=shown) as progress:
            apart = parallel.spare(self._comm)  # the callback may use the mesh's communicator
            steady = integrator.is_steady(self.history)
            while self._stops and not (steady or self.stopped):
                self._advance()
                for text, category in self.report.warnings:
                    notices.warn(text, category)
                steady = integrator.is_steady(self.history)
                arrived = self.history.state.time == self._stops[0]
                if arrived:
                    self._stops.pop(0)
                state, steps = self.history.state, self.history.statistics["steps"]
                progress.show(
                    f"t = {state.time:.4g}, step {steps}, dt = {state.dt:.2g}", state.time
                )
                self._tell(output=arrived or steady or self.stopped)
                if callback:
                    with parallel.collective(apart, _CALLBACK_PATIENCE):
                        callback(self.result("running"))
                    self.discretization.equations.reread()
                    self.discretization.rough.check_constants()
                if self._stops and not (steady or self.stopped):
                    signals.heed(signals.pending(self._comm))
                    if directory and directory.checkpoint_is_due():
                        self._conclude("running")
        if integrator.time.control == "steady" and not (steady or self.stopped):
            state = self.history.state
            hint = integrator.selector.objection(state)
            raise SolveError(f"No steady state was reached by t = {state.time:g}.{hint}")

    def _advance(self) -> None:
        given = self.history, self._stops[0]
        self.report = Report([], [])  # its evaluations take as much memory as several states
        if self._stopping:
            self.history, self.report, self.stopped = self._stopping.advance(*given)
        else:
            self.history, self.report = self.method.advance(*given)

    def _tell(self, *, output: bool) -> None:
        for observer in self._observers:
            observer.step(self.history)
            if output:
                observer.output(self.history)

    def _conclude(self, status: str, message: str | None = None) -> Result:
        result = self.result(status)
        if self._directory:
            self._directory.save_checkpoint(self.history)
            self._directory.write_summary(self.history, result, message)
            if status in ("finished", "failed"):
                result.warnings += self._directory.settle()
        return result

    def result(self, status: str) -> Result:
        records, counts = self._records, {n: len(table.rows) for n, table in self._records.items()}
        return Result(
            self.discretization,
            self.history.state,
            self.method.results,
            lambda name: records[name].as_columns(counts[name]),
            status=status,
            steady=status == "finished" and self.integrator.is_steady(self.history),
            stopped=self.stopped,
            statistics=dict(self.history.statistics),
            seconds={
                "setup": self._stepping - self._started,
                "solve": clock.perf_counter() - self._stepping,
            },
            resolution=self.resolution.errors,
            warnings=list(notices.kept()),
        )

    def close(self) -> None:
        self.method.close()


@contextmanager
def prepared(
    problem: Problem,
    time: Time,
    space: Space,
    solver: Solver,
    output: Output,
    warnings: Sequence[str] = (),
    resolution: Callable[[ObservedRun], Resolution] = Resolution,
) -> Iterator[Run]:
    """A run on the problem's own mesh. `warnings` were given while the problem was made."""
    require_kinds(problem, space, solver, output)
    with (
        ExitStack() as stack,
        notices.keeping(list(warnings)),
        together(as_domain(problem.domain).comm),
    ):
        run = Run(problem, time, space, solver, output, resolution)
        stack.callback(run.close)
        yield run


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """The setting for numerical work that all ranks share."""
    # Overflow in a trial step is an ordinary failure of that step, and is handled as one.
    with parallel.one_blas_thread(), np.errstate(all="ignore"), failures.ending_all_ranks(comm):
        yield


def require_kinds(problem: Problem, space: Space, solver: Solver, output: Output) -> None:
    for given, kind in ((problem, Problem), (space, Space), (solver, Solver), (output, Output)):
        if not isinstance(given, kind):
            raise InputError(f"Expected a {kind.__name__}, not {given!r}.")
