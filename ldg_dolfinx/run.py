"""One run: its set-up, and the time loop, which shows each step to the observers."""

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
from .physics.problem import Problem
from .physics.scales.sizes import Sizes
from .physics.scales.upper_bounds import discretize_with_bounds, kept_bounds
from .physics.space import Space
from .results.directory import Directory, earlier_checkpoint
from .results.files.checkpoint import Checkpoint
from .results.files.options import Output, output_times
from .results.observers.catalogue import OBSERVERS
from .results.observers.kept_outputs import KeptOutputs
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
"""The seconds for which a rank whose callback has failed waits for the others."""


class Run:
    """One run of a problem on one mesh. All ranks call each method together.

    Making one checks all the input, and writes nothing. Use `prepared`, which also collects the
    warnings and closes the run.

    history: its latest states, and all else that the next step needs.
    report: the stages and the warnings of its last step.
    resolution: the observer that judges whether the mesh is fine enough.
    stopped: whether the test in the option `stop` holds.
    rewound: whether it was to resume an earlier run, but starts again at t = 0, since its upper
        bounds have changed. Those are the bounds that the model keeps without stating them, which
        physics/scales/upper_bounds.py finds.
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
        """Set the run up. Call it within `notices.keeping`, which collects the warnings.

        `resolution` makes the observer of that name.
        """
        self._setup_began = self._steps_began = clock.perf_counter()
        parallel.check_launcher()
        self._comm = as_domain(problem.domain).comm
        earlier = earlier_checkpoint(output, self._comm)
        if earlier:
            _require_resumable(earlier, problem, time)

        # The equations on the mesh, and the method for them.
        earlier_bounds = earlier.upper_bounds if earlier else None
        self.discretization = discretization = discretize_with_bounds(
            problem, space, stored=earlier_bounds, explicit=time.explicit is not False
        )
        discretization.check_data(time.end)
        has_same_bounds = earlier_bounds == kept_bounds(discretization.problem.model)
        resumed = earlier if has_same_bounds else None
        self.rewound = earlier is not None and not has_same_bounds
        # Without an end, the sizes of the walls' data are those up to t = 1.
        sizes = Sizes(discretization, time.end or 1.0, resumed.extent if resumed else None)
        self.method = Method(discretization, sizes, time, solver)
        self.integrator = self.method.integrator

        # What records the results.
        self._observed = observed = ObservedRun(discretization, self.method, output)
        self.resolution = resolution(observed)
        self._observers: list[Observer] = [
            self.resolution if kind is Resolution else kind(observed) for kind in OBSERVERS
        ]
        self._tables = {
            observer.name: observer
            for observer in self._observers
            if isinstance(observer, TableObserver)
        }
        (self._kept,) = (one for one in self._observers if isinstance(one, KeptOutputs))
        self._directory = None
        if output.directory is not None:
            self._directory = Directory(observed, self._observers, earlier, rewound=self.rewound)

        # Where it starts, and where it is to stop.
        if resumed:
            self.history = resumed.history(self.integrator, discretization.basis)
        else:
            self.history = self.method.begin()
        self.report = Report([], [])
        if self._directory:
            output = replace(output, times=[*output.times, *self._directory.times])
        with concerning("output"):
            self._output_times = output_times(output, self.history.state.time, self.integrator.end)
        self._kept.expect(1 + len(self._output_times))
        self.method.prepare(self.history.state, self.history.plan.dt)
        self._stopping = None if time.stop is None else Stopping(discretization, self.method, time)
        self.stopped = bool(self._stopping and self._stopping.holds(self.history.state))

    def complete(self, callback: Callback | None = None, case: str | None = None) -> Result:
        """Integrate to the end, and call the `callback` after each step.

        `case` is the text of case.toml. A run that fails or is interrupted saves what it has.
        """
        directory = self._directory
        with ExitStack() as stack:
            if directory:
                stack.callback(directory.close)
                stack.enter_context(signals.deferred())
                directory.open(self.history, case)
            try:
                self._loop(callback)
            except SolveError as error:
                error.result = self._save("failed", str(error))
                raise
            except Interrupted as interruption:
                message = "Interrupted."
                if directory:
                    time = self.history.state.time
                    message = f"Interrupted at t = {time:g}. The run can be resumed."
                interruption.args = (message,)
                self._save("interrupted", str(interruption))
                raise
            return self._save("finished")

    def result(self, status: str) -> Result:
        """The result as the run stands now. Its tables do not grow with later steps.

        `status` is "running", "finished", "failed" or "interrupted".
        """
        tables = self._tables
        row_counts = {name: len(table.rows) for name, table in tables.items()}
        return Result(
            self.discretization,
            self.history.state,
            self._kept.outputs,
            self.method.results,
            lambda name: tables[name].as_columns(row_counts[name]),
            status=status,
            steady=status == "finished" and self.integrator.is_steady(self.history),
            stopped=self.stopped,
            statistics=dict(self.history.statistics),
            seconds={
                "setup": self._steps_began - self._setup_began,
                "solve": clock.perf_counter() - self._steps_began,
            },
            resolution=self.resolution.errors,
            warnings=list(notices.kept()),
        )

    def close(self) -> None:
        """Free the solvers. Results that were made stay valid."""
        self.method.close()

    def _loop(self, callback: Callback | None) -> None:
        """Take steps until the last output time, a steady state, or the test `stop` ends them."""
        integrator, directory = self.integrator, self._directory
        has_first_row = bool(self._tables["history"].rows)  # A resumed run has it.
        if not has_first_row:
            self._tell_observers(is_output=True)
        if directory:
            directory.write_summary(self.history, self.result("running"))
        self._steps_began = clock.perf_counter()
        shown = self._observed.output.shows_progress
        with Progress(self._comm, integrator.time.end, shown=shown) as progress:
            spare_comm = parallel.spare_comm(self._comm)  # The callback may use the mesh's own.
            ends_early = integrator.is_steady(self.history) or self.stopped
            while self._output_times and not ends_early:
                self._advance()
                ends_early = integrator.is_steady(self.history) or self.stopped
                state, steps = self.history.state, self.history.statistics["steps"]
                is_output_time = state.time == self._output_times[0]
                if is_output_time:
                    self._output_times.pop(0)
                text = f"t = {state.time:.4g}, step {steps}, dt = {state.dt:.2g}"
                progress.show(text, state.time)
                self._tell_observers(is_output=is_output_time or ends_early)
                if callback:
                    self._call_back(callback, spare_comm)
                if self._output_times and not ends_early:
                    signals.raise_if_signalled(signals.pending(self._comm))
                    if directory and directory.checkpoint_is_due():
                        self._save("running")
        if integrator.time.control == "steady" and not ends_early:
            state = self.history.state
            hint = integrator.selector.objection(state)
            raise SolveError(f"No steady state was reached by t = {state.time:g}.{hint}")

    def _advance(self) -> None:
        """Take one step towards the next output time, and give its warnings."""
        stop = self._output_times[0]
        # Drop the last report first, since its evaluations take as much memory as several states.
        self.report = Report([], [])
        if self._stopping:
            self.history, self.report, self.stopped = self._stopping.advance(self.history, stop)
        else:
            self.history, self.report = self.method.advance(self.history, stop)
        for text, category in self.report.warnings:
            notices.warn(text, category)

    def _tell_observers(self, *, is_output: bool) -> None:
        """Show the history to each observer, as a step and perhaps as an output too."""
        for observer in self._observers:
            observer.step(self.history)
            if is_output:
                observer.output(self.history)

    def _call_back(self, callback: Callback, spare_comm: MPI.Comm) -> None:
        """Call the user's function, and take up any constants that it has changed."""
        with parallel.collective(spare_comm, _CALLBACK_PATIENCE):
            callback(self.result("running"))
        self.discretization.equations.reread()
        self.discretization.rough.check_constants()

    def _save(self, status: str, message: str | None = None) -> Result:
        """Write a checkpoint and the summary, if there is a directory, and return the result."""
        result = self.result(status)
        if self._directory:
            self._directory.save_checkpoint(self.history)
            self._directory.write_summary(self.history, result, message)
            if status in ("finished", "failed"):
                result.warnings += self._directory.settle()
        return result


def _require_resumable(earlier: Checkpoint, problem: Problem, time: Time) -> None:
    """Refuse a checkpoint that has other species, or that lies beyond the end."""
    earlier.require_same("model", list(problem.all_names))
    if earlier.time > (time.end or np.inf):
        raise InputError(
            f"The run is already at t = {earlier.time:g}, beyond the end {time.end:g}."
        )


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
    """Set up a run on the problem's own mesh, and close it afterwards.

    The `warnings` were given while the problem was made. The run's results list them too.
    """
    require_kinds(problem, space, solver, output)
    with (
        ExitStack() as stack,
        notices.keeping(list(warnings)),
        shared_numerical_work(as_domain(problem.domain).comm),
    ):
        run = Run(problem, time, space, solver, output, resolution)
        stack.callback(run.close)
        yield run


@contextmanager
def shared_numerical_work(comm: MPI.Comm) -> Iterator[None]:
    """Provide the setting for numerical work that all ranks share.

    BLAS has one thread, NumPy gives no floating-point warnings, and one rank's failure ends all.
    """
    # Overflow in a trial step is an ordinary failure of that step, and is handled as one.
    with parallel.one_blas_thread(), np.errstate(all="ignore"), failures.ending_all_ranks(comm):
        yield


def require_kinds(problem: Problem, space: Space, solver: Solver, output: Output) -> None:
    """Refuse an argument that is not of its class."""
    for value, kind in ((problem, Problem), (space, Space), (solver, Solver), (output, Output)):
        if not isinstance(value, kind):
            raise InputError(f"Expected a {kind.__name__}, not {value!r}.")
