"""The loop over the passes: solve, compare with the pass before, and refine.

A *pass* is one run from t = 0 to the end on one `Level`: a mesh, a degree and a tolerance in time.
It is *complete* if it has reached its end.
"""

import time as clock
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...base import notices, signals
from ...base.errors import InputError, Interrupted, SolveError, TrustWarning
from ...mesh.domain import as_domain
from ...mesh.lines import GridLines
from ...newton.options import Solver
from ...physics.problem import Problem
from ...physics.space import Space
from ...physics.walls.facets import warn_of_split_parts
from ...results.files.options import Output
from ...results.result import Result
from ...run import Callback, prepared, shared_numerical_work
from ...stepping.options import Time
from ..meshing.inherited import require_agreement
from .comparison import EarlierDensities
from .deciding import FailedPasses, decide_after, resolution_error, shortfall
from .estimates import estimate_error, with_errors_of_the_mesh
from .folder import Folder
from .inputs import PassInput, PassInputs, meshing_for
from .refining import Refiner
from .reporting import Reporter
from .request import Level, requested_accuracy
from .storage import Pass, question_of
from .survey import Findings, Hopeless, Survey
from .verdicts import ONLY_RESOLVED, HeldWarnings, holding_back_warnings, is_verdict

_USABLE_ERROR = 0.05
"""If finer passes fail, the last complete one is still a result if its estimate is below this."""
_NO_FINDINGS = Findings(shares={}, error=1.0, missed=0.0, drift=1.0)
"""What is assumed of a pass that has failed before it could start."""


@dataclass
class _PassOutcome:
    """How a pass has ended: with a `result`, or with a `failure` at the `time_reached`."""

    result: Result | None = None
    failure: Exception | None = None
    time_reached: float = 0.0
    findings: Findings = _NO_FINDINGS


class Passes:
    """Solves a problem on ever better meshes. All ranks must use it together.

    `earlier_warnings` were given while the problem was made. If it `follows_data`, the meshes get
    faces on the jumps of the initial datum and the source too.

    last: the last complete pass.
    refiner: what makes the levels. It exists once `complete` has been called.
    """

    def __init__(
        self,
        problem: Problem,
        time: Time,
        space: Space,
        solver: Solver,
        output: Output,
        earlier_warnings: Sequence[str] = (),
        *,
        follows_data: bool = True,
    ) -> None:
        self._started = clock.perf_counter()
        self._comm = as_domain(problem.domain).comm
        self._problem = problem
        self._time = time
        self._space = space
        self._solver = solver
        self._output = output
        self._earlier_warnings = list(earlier_warnings)
        self._follows_data = follows_data
        self._accuracy = requested_accuracy(problem, space) or np.nan

        self._number = 0  # of the present pass, with the failed ones
        self.last: Pass | None = None
        self._best: Result | None = None  # the result of that pass
        self._warnings: HeldWarnings = []  # its warnings, and the verdict
        self._failures = FailedPasses()
        self._must_finish = False  # whether no pass may be cut short any more
        self._folder: Folder | None = None
        self._has_published = False  # whether the folder holds a pass that is worth keeping

    def complete(self, callback: Callback | None = None, case: str | None = None) -> Result:
        """Take all passes, and return the best result. `case` is the text of case.toml."""
        with ExitStack() as stack, shared_numerical_work(self._comm):
            if self._output.directory is not None:
                self._folder = Folder(self._output, as_domain(self._problem.domain))
                stack.callback(self._folder.close)
                stack.enter_context(signals.deferred())
            level = self._begin()
            try:
                while level:
                    level = self._take_pass(level, callback, case)
            except Interrupted as interruption:
                interruption.args = (self._interruption_message(),)
                raise
            assert self._best
            notices.replay(self._warnings, self._earlier_warnings)
            if self._folder:
                self._best.warnings += self._folder.settle()
            self._best.seconds = self._seconds(self._best)
            return self._best

    # The start.

    def _begin(self) -> Level | None:
        """Set up the meshing, and return the first level to solve on, if any is left."""
        stored = self._folder.stored if self._folder else None
        meshing = meshing_for(
            self._problem, self._accuracy, stored, follows_data=self._follows_data
        )
        self.refiner = Refiner(meshing, self._space, self._accuracy)
        self._inputs = PassInputs(meshing, self._time, self._space)
        self._reporter = Reporter(
            self._comm,
            self.refiner.limit,
            shown=self._output.shows_progress,
            has_folder=self._folder is not None,
        )
        if stored:
            return self._resume(stored)
        level = self.refiner.first()
        if self._time.control == "error":  # The passes tighten from the user's tolerance on.
            level = replace(level, tolerance=level.time(self._time).tolerance or level.tolerance)
        return level

    def _resume(self, stored: Pass) -> Level | None:
        """Go on from the folder's pass: with the next level, or with its own once more.

        Returns None if no further pass is to follow.
        """
        folder, meshing, layout = self._folder, self.refiner.meshing, stored.level.layout
        assert folder
        if meshing.adopted(layout, stored.outline) is not layout:
            raise InputError(
                f"Cannot resume the run in {folder.path}: the shape, or the place of a jump, "
                "has changed. Undo the change, or start in another folder."
            )
        require_agreement(folder.path, meshing.fault(layout))
        level = replace(stored.level, layout=meshing.remarked(layout))
        self._number = stored.number
        self._has_published = True

        # Setting up the stored pass's run checks it against the problem, and restores its result.
        problem, time, space, output = self._inputs.on(level, self._output)
        with (
            warnings.catch_warnings(action="ignore"),
            prepared(problem, time, space, self._solver, output) as run,
        ):
            has_ended = run.stopped or run.integrator.is_steady(run.history)
            folder.keep_times(same_ending=has_ended)
            # The stored reading serves only if it is complete and has the same quantities at the
            # same times. Of a `stop`, the record says only that there was one.
            must_repeat = (
                stored.reading is None
                or stored.question != question_of(self._time, self._output)
                or self._time.stop is not None
                or run.rewound
            )
            if must_repeat:
                return level
            self.last = replace(stored, level=level)
            self._best = run.result("finished")

        lasting = [text for text in self._best.warnings if not is_verdict(text)]
        self._warnings = [(text, TrustWarning) for text in lasting]
        next_level = self._next_level()
        folder.take()
        folder.amend(self._summarize(next_level))
        return next_level

    # One pass.

    def _take_pass(self, level: Level, callback: Callback | None, case: str | None) -> Level | None:
        """Solve on this level, and return the level of the next pass, if one is to follow."""
        self._number += 1
        self._reporter.start(self._number, level, self.last)
        pass_input = self._inputs.on(level, self._folder.output if self._folder else self._output)
        with holding_back_warnings() as held:
            outcome = self._run(level, pass_input, callback, case)
        if outcome.failure:
            self._reporter.failed(self._number, level, outcome.failure, outcome.time_reached)
            return self._after_failure(level, outcome, held)

        assert outcome.result
        self._best = outcome.result
        if not outcome.result.time:  # It has stopped at the start.
            return None
        assert self.last
        self._warnings = held
        self._failures = FailedPasses()
        self._reporter.finished(self._number, level, self.last.estimates[-1].safe, outcome.result)
        next_level = self._next_level()
        entries = self._summarize(next_level)
        if self._folder:
            self._folder.publish(self.last, entries)
            self._has_published = True
        return next_level

    def _run(
        self, level: Level, pass_input: PassInput, callback: Callback | None, case: str | None
    ) -> _PassOutcome:
        """Run the pass. If it is complete, it becomes `last`."""
        problem, time, space, output = pass_input
        make_survey = partial(
            Survey, earlier=self._earlier_densities(level), fails_fast=self._may_cut_short(level)
        )
        outcome, run = _PassOutcome(), None
        try:
            with prepared(
                problem, time, space, self._solver, output, self._earlier_warnings, make_survey
            ) as run:
                survey = run.resolution
                assert isinstance(survey, Survey)
                warn_of_split_parts(problem, run.discretization.basis)
                if self._folder:
                    self._folder.take()
                try:
                    outcome.result = run.complete(callback, case)
                except (SolveError, Hopeless) as error:
                    outcome.failure = error
                if outcome.result and not outcome.result.time:
                    self._publish_incomplete(level)
                    return outcome
                outcome.findings = survey.findings()
                if outcome.result:
                    self.last = self._record(level, survey, outcome.findings, outcome.result)
        except SolveError as error:
            outcome.failure = error
        except Interrupted:
            self._publish_incomplete(level)
            raise
        if run:
            outcome.time_reached = run.history.state.time
        return outcome

    def _earlier_densities(self, level: Level) -> EarlierDensities | None:
        """The densities of the last complete pass, for comparison with a pass on this level."""
        if not (self.last and self.last.samples):
            return None
        layout = self.last.level.layout
        lines = GridLines(layout) if self.refiner.meshing.is_grid(layout) else None
        return EarlierDensities(self.last.samples, level.layout, lines)

    def _may_cut_short(self, level: Level) -> bool:
        """Whether the pass may be given up as hopeless, in favour of a finer one."""
        layout = level.layout
        most_cells = self.refiner.limit.cells(level.degree, simplices=layout.of_simplices)
        has_room_to_halve = 2**layout.dimension * len(layout) < most_cells
        return (
            has_room_to_halve
            and not self.last  # Once a coarser pass has been complete, none is hopeless.
            and not self._must_finish
            and self._failures.allows_another
        )

    def _record(self, level: Level, survey: Survey, findings: Findings, result: Result) -> Pass:
        """Estimate the error of a complete pass, and gather what the next one needs of it."""
        # The next pass's cells are traced back to these, for the comparison of the densities.
        level = replace(level, layout=level.layout.rooted())
        reading, samples, distances = survey.conclude(result)
        estimate = estimate_error(self.last, level, reading, distances, findings)
        estimate = with_errors_of_the_mesh(estimate, findings, self.refiner.misfit(level))
        # Only the latest estimate's changes are ever read again.
        earlier = [replace(one, changes={}) for one in self.last.estimates] if self.last else []
        return Pass(
            outline=self.refiner.meshing.outline,
            level=level,
            question=question_of(self._time, self._output),
            number=self._number,
            estimates=[*earlier, self._comm.bcast(estimate)],
            findings=findings,
            reading=reading,
            samples=samples,
        )

    # What follows a pass.

    def _next_level(self) -> Level | None:
        """Decide on the level after the last complete pass, and keep any verdict."""
        assert self.last and self._best
        decision = decide_after(self.last, self._best, self.refiner)
        if decision.verdict:
            self._warnings.append((decision.verdict, TrustWarning))
        return decision.level

    def _after_failure(
        self, level: Level, outcome: _PassOutcome, held: HeldWarnings
    ) -> Level | None:
        """Return a level to try next, or None to make do with the last complete pass, or raise."""
        failure = outcome.failure
        assert failure
        self._failures.add(outcome.time_reached, outcome.findings.error)
        was_cut_short = isinstance(failure, Hopeless)
        if self._failures.is_worth_retrying or was_cut_short:
            with suppress(InputError):  # A mesh that is refused is no better than none.
                if finer := self.refiner.after(level, outcome.findings, None):
                    return finer
        if was_cut_short:  # There is no finer mesh after all, so this one is run to its end.
            self._must_finish = True
            return level

        last = self.last
        if last and len(last.estimates) > 1 and last.estimates[-1].safe < _USABLE_ERROR:
            reason = f"Finer passes have failed. The last said: {failure}"
            self._warnings.append((shortfall(last, self._accuracy, reason), TrustWarning))
            entries = self._summarize(None)
            if self._folder:
                self._folder.amend(entries)
            return None

        notices.replay(held, self._earlier_warnings)
        if self._number > 1:
            failure.args = (
                f"{failure} This was pass {self._number}, after finer meshes were tried.",
            )
        self._has_published = False  # The failed pass takes the place of any earlier one.
        result = getattr(failure, "result", None)
        if result:
            self._publish_incomplete(level, message=str(failure))
            if self._folder:
                result.warnings += self._folder.settle()
        raise failure

    # What the user gets.

    def _publish_incomplete(self, level: Level, message: str | None = None) -> None:
        """Put a pass that is not complete into the folder, if that would otherwise hold none."""
        if not self._folder or self._has_published:
            return
        entries: dict[str, Any] = {} if message is None else {"message": message}
        entries["accuracy"] = {"asked": self._accuracy, "estimated": None, "passes": self._number}
        # A resumed run repeats this pass, and the lower number keeps it from being counted twice.
        record = Pass(self.refiner.meshing.outline, level, number=self._number - 1)
        self._folder.publish(record, entries)

    def _summarize(self, next_level: Level | None) -> dict[str, Any]:
        """Give the best result its accuracy and warnings, and return the summary's entries."""
        best, last = self._best, self.last
        assert best and last
        best.accuracy = {
            "asked": self._accuracy,
            "estimated": last.estimates[-1].safe,
            "passes": self._number,
        }
        texts = [text for text, _ in self._warnings]
        if any(ONLY_RESOLVED in text for text in texts):
            best.accuracy["resolved"] = resolution_error(last, self.refiner)
        best.warnings = list(dict.fromkeys([*self._earlier_warnings, *texts]))
        return {
            "status": "interrupted" if next_level else "finished",
            "message": "Finer passes are still to come." if next_level else None,
            "seconds": self._seconds(best),
            "warnings": best.warnings,
            "accuracy": best.accuracy,
        }

    def _seconds(self, result: Result) -> dict[str, float]:
        """The result's own seconds, and under "passes" those of earlier passes and of meshing."""
        spent = clock.perf_counter() - self._started
        seconds = {name: result.seconds[name] for name in ("setup", "solve")}
        return seconds | {"passes": max(spent - sum(seconds.values()), 0.0)}

    def _interruption_message(self) -> str:
        if not self._folder:
            return "Interrupted."
        kept = f" Pass {self.last.number} is kept." if self.last else ""
        return f"Interrupted.{kept} The run can be resumed."
