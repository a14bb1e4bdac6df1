"""The loop: solve, compare with the pass before, refine."""

import time as clock
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...base import notices, signals
from ...base.errors import InputError, Interrupted, SolveError, TrustWarning
from ...mesh.domain import as_domain
from ...mesh.lines import Lines
from ...newton.options import Solver
from ...physics.problem import Problem
from ...physics.space import Space
from ...physics.walls.facets import warn_of_split_parts
from ...results.files.options import Output
from ...results.result import Result
from ...run import Callback, prepared, together
from ...stepping.options import Time
from ..meshing.inherited import require_agreement
from ..meshing.meshing import Meshing, Outline, coarseness_for
from . import patterns
from .comparison import Earlier
from .estimates import estimate, has_stalled, unverified, worst_place
from .folder import Folder
from .planning import UNRESOLVED, Errors
from .reading import is_flux
from .refining import Refiner
from .reporting import Reporter
from .request import Level, asked
from .storage import Pass
from .survey import Findings, Hopeless, Survey

SHORT = "was not reached"
"""Of the accuracy, in a warning."""
_FRUITLESS, _MOST_FAILURES = 3, 8
"""The passes in a row that may fail without getting further, and those that may fail even so."""
_FURTHER = 1.1
"""The factor in time, or its inverse in the error, by which a failed pass counts as progress."""
_USABLE = 0.05
"""If finer passes fail, one with a smaller estimate is still a result."""
_COARSE = 0.05
"""A failed pass with a larger error may have failed for its mesh."""


def is_verdict(warning: str) -> bool:
    """Whether it says that the accuracy does not hold in full."""
    return SHORT in warning or patterns.ONLY_RESOLVED in warning


class Passes:
    """`said` has the warnings that were given while the problem was made. Without `data`, the mesh
    does not follow the jumps of the initial datum and the source.

    last: the last whole pass.
    """

    def __init__(
        self,
        problem: Problem,
        time: Time,
        space: Space,
        solver: Solver,
        output: Output,
        said: Sequence[str] = (),
        *,
        data: bool = True,
    ) -> None:
        self._started, self._comm = clock.perf_counter(), as_domain(problem.domain).comm
        self._time, self._space, self._solver, self._output = time, space, solver, output
        self._said, self._accuracy = list(said), asked(problem, space) or np.nan
        self._problem, self._data = problem, data
        self._folder: Folder | None = None
        self.last: Pass | None = None
        self._best: Result | None = None
        self._warnings: list[tuple[str, type[Warning]]] = []
        self._failures: list[tuple[float, float]] = []
        self._constants: dict[Any, np.ndarray] = {}
        self._number, self._published, self._must_finish = 0, False, False

    def complete(self, callback: Callback | None = None, case: str | None = None) -> Result:
        with ExitStack() as stack, together(self._comm):
            if self._output.directory is not None:
                self._folder = Folder(self._output, as_domain(self._problem.domain))
                stack.callback(self._folder.close)
                stack.enter_context(signals.deferred())
            level = self._begin(case)
            try:
                while level:
                    level = self._solve(level, callback, case)
            except Interrupted as stop:
                kept = f" Pass {self.last.number} is kept." if self.last else ""
                stop.args = (
                    "Interrupted." + f"{kept} The run can be resumed." * bool(self._folder),
                )
                raise
            assert self._best
            notices.replay(self._warnings, self._said)
            if self._folder:
                self._best.warnings += self._folder.settle()
            self._best.seconds = self._seconds(self._best)
            return self._best

    def _begin(self, case: str | None) -> Level | None:
        stored = self._folder.stored if self._folder else None
        meshing = self._meshing(stored.outline if stored else None)
        self.refiner = Refiner(meshing, self._space, self._accuracy)
        shown, has_folder = self._output.shows_progress, self._folder is not None
        self._reporter = Reporter(
            self._comm, self.refiner.limit, shown=shown, has_folder=has_folder
        )
        if not stored:
            level = self.refiner.first()
            if self._time.control == "error":  # the passes tighten from the user's tolerance on
                level = replace(
                    level, tolerance=level.time(self._time).tolerance or level.tolerance
                )
            return level
        assert self._folder
        level = stored.level
        if self.refiner.meshing.adopted(level.layout, stored.outline) is not level.layout:
            raise InputError(
                f"Cannot resume the run in {self._folder.path}: the shape, or the place of a jump, "
                "has changed. Undo the change, or start in another folder."
            )
        require_agreement(self._folder.path, self.refiner.meshing.fault(level.layout))
        level = replace(level, layout=self.refiner.meshing.remarked(level.layout))
        stored = replace(stored, level=level)
        self._number, self._published = stored.number, True
        options = self._moved(level, self._output)
        with warnings.catch_warnings(action="ignore"), prepared(*options) as run:
            ended = run.stopped or run.integrator.is_steady(run.history)
            self._folder.keep_times(same_ending=ended)
            if (
                stored.reading is None
                or stored.question != self._question()
                or self._time.stop is not None
                or run.rewound
            ):
                return level
            self.last, self._best = stored, run.result("finished")
        lasting = [text for text in self._best.warnings if not is_verdict(text)]
        self._warnings = [(text, TrustWarning) for text in lasting]
        following = self._following()
        self._folder.take()
        self._folder.amend(self._summary(following))
        return following

    def _meshing(self, stored: Outline | None) -> Meshing:
        make = partial(Meshing, self._problem)
        if stored:
            return make(data=stored.data, grain=stored.grain, coarseness=stored.coarseness)
        make = partial(make, data=self._data, coarseness=coarseness_for(self._accuracy))
        meshing = make()
        grain = patterns.grain(meshing) if self._data else 0.0
        return make(grain=grain) if grain else meshing

    def _solve(self, level: Level, callback: Callback | None, case: str | None) -> Level | None:
        """One pass, and the level of the next."""
        self._number += 1
        self._reporter.start(self._number, level, self.last)
        options = self._moved(level, self._folder.output if self._folder else self._output)
        most = self.refiner.limit.cells(level.degree, simplices=level.layout.of_simplices)
        room = 2**level.layout.dimension * len(level.layout) < most
        # Once a coarser pass has been whole, none is hopeless.
        fails_fast = (
            room
            and not self.last
            and not self._must_finish
            and len(self._failures) < _MOST_FAILURES
        )
        survey = partial(Survey, earlier=self._earlier(level), fails_fast=fails_fast)
        failure: Exception | None = None
        findings = run = None
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                with prepared(*options, self._said, survey) as run:
                    assert isinstance(run.resolution, Survey)
                    warn_of_split_parts(options[0], run.discretization.basis)
                    if self._folder:
                        self._folder.take()
                    try:
                        result = run.complete(callback, case)
                    except (SolveError, Hopeless) as error:
                        failure = error
                    if not (failure or result.time):  # it has stopped at the start
                        self._best = result
                        self._publish_part(level, {})
                        return None
                    findings = run.resolution.findings()
                    if not failure:
                        self._judge(level, run.resolution, findings, result)
            except SolveError as error:
                failure = error
            except Interrupted:
                self._publish_part(level, {})
                raise
        said = [(str(one.message), one.category) for one in caught]
        if failure:
            reached = run.history.state.time if run else 0.0
            outcome = f"failed: {failure}"
            if isinstance(failure, Hopeless):
                outcome = f"cut short at t = {reached:.3g}, since {failure}"
            self._reporter.end(self._number, level, outcome, None)
            return self._retry(
                level, findings or Findings({}, 1.0, 0.0, 1.0), reached, failure, said
            )
        assert self.last
        self._best, self._warnings, self._failures = result, said, []
        safe = self.last.estimates[-1].safe
        outcome = f"estimated error {safe:.1e}" if safe < UNRESOLVED else "far too coarse"
        self._reporter.end(self._number, level, outcome, result)
        following = self._following()
        entries = self._summary(following)
        if self._folder:
            self._folder.publish(self.last, entries)
            self._published = True
        return following

    def _earlier(self, level: Level) -> Earlier | None:
        if not (self.last and self.last.samples):
            return None
        layout = self.last.level.layout
        lines = Lines(layout) if self.refiner.meshing.is_grid(layout) else None
        return Earlier(self.last.samples, level.layout, lines)

    def _moved(self, level: Level, output: Output) -> tuple[Problem, Time, Space, Solver, Output]:
        """Each pass must find the user's constants as they were before a callback changed them."""
        mover = self.refiner.meshing.mover(level.layout)
        mover.constants = self._constants
        for constant, value in self._constants.items():
            constant.value = value
        problem = mover.problem(self.refiner.meshing.problem)
        time = replace(level.time(self._time), stop=mover(self._time.stop))
        output = replace(output, integrals=mover(output.integrals))
        return problem, time, level.space(self._space), self._solver, output

    def _judge(self, level: Level, survey: Survey, findings: Findings, result: Result) -> None:
        reading, samples = survey.conclude(result)
        species = result.problem.model.species
        gaps = {
            f"'{name}' in L¹": gap for name, gap in zip(species, survey.gaps.tolist(), strict=True)
        }
        found = estimate(self.last, level, reading, gaps, findings)
        others = {"a coefficient": findings.missed, "the shape": self.refiner.misfit(level)}
        for name, error in others.items():
            if error > found.safe:
                found = replace(found, safe=error, worst=name)
        earlier = [replace(one, changes={}) for one in self.last.estimates] if self.last else []
        estimates = [*earlier, self._comm.bcast(found)]
        self.last = Pass(
            self.refiner.meshing.outline,
            replace(level, layout=level.layout.rooted()),
            self._question(),
            self._number,
            estimates,
            findings,
            reading,
            samples,
        )

    def _following(self) -> Level | None:
        """After a whole pass. If there is none though the accuracy is not reached, it warns."""
        last = self.last
        assert last and last.findings
        if len(last.estimates) >= self._fewest(last) and last.estimates[-1].safe <= self._accuracy:
            return None
        errors, cause = self._errors(last), patterns.cause(last, self.refiner.meshing)
        if cause:
            errors = replace(errors, likely=self._resolution(last), own=errors.densities)
            if len(last.estimates) > 1 and errors.likely <= self._accuracy:
                self._warnings.append((patterns.meaning(cause, self._accuracy, last), TrustWarning))
                return None
        elif has_stalled(last):
            self._fall_short(
                f"Finer meshes do not lower it. It arises near {notices.place(worst_place(last))}. "
                "The solution may be singular there, as where good conductors touch in a point or "
                "a wall's value jumps, or a probe may lie on a jump."
            )
            return None
        try:
            level = self.refiner.after(last.level, last.findings, errors)
        except InputError as refusal:
            self._fall_short(f"The next mesh was refused. {refusal}")
            return None
        if not level:
            limit = self.refiner.limit.name(last.level)
            self._fall_short(f"A finer mesh would need more than {limit} allows.")
        return level

    def _fewest(self, last: Pass) -> int:
        """Of the whole passes. What the edge scheme does at a bound leaves errors of low order that
        a pass cannot see itself. A third pass shows them, and on a line it costs little."""
        assert self._best
        at_bounds = self._best.statistics.get("edge_steps", 0) > 0
        return 3 if at_bounds and last.level.layout.dimension == 1 else 2

    def _errors(self, last: Pass) -> Errors:
        assert last.findings
        findings, found = last.findings, last.estimates[-1]
        likely = max(found.likely, findings.missed, self.refiner.misfit(last.level))
        own = findings.own(of_flux=is_flux(found.worst))
        return Errors(likely, own, findings.error, compared=len(last.estimates) > 1)

    def _resolution(self, last: Pass) -> float:
        """The error of the pass without what it has built up over time."""
        assert last.findings
        others = last.findings.missed, self.refiner.misfit(last.level), last.level.tolerance
        return max(unverified(last.findings), *others)

    def _retry(
        self,
        level: Level,
        findings: Findings,
        reached: float,
        failure: Exception,
        said: list[tuple[str, type[Warning]]],
    ) -> Level | None:
        """A failure that finer meshes do not put off is the problem's own."""
        self._failures.append((reached, findings.error))
        if self._is_worth_retrying() or isinstance(failure, Hopeless):
            with suppress(InputError):  # a mesh that is refused is no better than none
                if following := self.refiner.after(level, findings, None):
                    return following
            if isinstance(failure, Hopeless):
                self._must_finish = True
                return level
        if self.last and len(self.last.estimates) > 1 and self.last.estimates[-1].safe < _USABLE:
            self._fall_short(f"Finer passes have failed. The last said: {failure}")
            entries = self._summary(None)
            if self._folder:
                self._folder.amend(entries)
            return None
        notices.replay(said, self._said)
        if self._number > 1:
            failure.args = (
                f"{failure} This was pass {self._number}, after finer meshes were tried.",
            )
        self._published = False
        if result := getattr(failure, "result", None):
            self._publish_part(level, {"message": str(failure)})
            if self._folder:
                result.warnings += self._folder.settle()
        raise failure

    def _is_worth_retrying(self) -> bool:
        if len(self._failures) < _FRUITLESS:
            return True
        (first_time, first_error), *_, (time, error) = self._failures[-_FRUITLESS:]
        got_further = time > _FURTHER * first_time
        is_resolving = first_error > _FURTHER * error and error > _COARSE
        return (got_further or is_resolving) and len(self._failures) <= _MOST_FAILURES

    def _publish_part(self, level: Level, entries: dict[str, Any]) -> None:
        """A pass that is not whole is better than none."""
        if self._folder and not self._published:
            accuracy = {"asked": self._accuracy, "estimated": None, "passes": self._number}
            record = Pass(self.refiner.meshing.outline, level, number=self._number - 1)
            self._folder.publish(record, entries | {"accuracy": accuracy})

    def _fall_short(self, cause: str) -> None:
        assert self.last
        found, alone = self.last.estimates[-1], len(self.last.estimates) == 1
        text = (
            f"The accuracy {self._accuracy:g} {SHORT}: the error of {found.worst} is estimated at "
            f"{found.safe:.1e}{', from one pass alone' * alone}. {cause}"
        )
        self._warnings.append((text, TrustWarning))

    def _summary(self, following: Level | None) -> dict[str, Any]:
        """It brings the best result up to date too."""
        best, last = self._best, self.last
        assert best and last
        best.accuracy = {
            "asked": self._accuracy,
            "estimated": last.estimates[-1].safe,
            "passes": self._number,
        }
        if any(patterns.ONLY_RESOLVED in text for text, _ in self._warnings):
            best.accuracy["resolved"] = self._resolution(last)
        best.warnings = list(dict.fromkeys([*self._said, *(text for text, _ in self._warnings)]))
        return {
            "status": "interrupted" if following else "finished",
            "message": "Finer passes are still to come." if following else None,
            "seconds": self._seconds(best),
            "warnings": best.warnings,
            "accuracy": best.accuracy,
        }

    def _seconds(self, result: Result) -> dict[str, float]:
        """With those of the earlier passes, and of making the meshes."""
        spent = clock.perf_counter() - self._started
        own = {name: result.seconds[name] for name in ("setup", "solve")}
        return own | {"passes": max(spent - sum(own.values()), 0.0)}

    def _question(self) -> str:
        time, output = self._time, self._output
        probes = np.ravel([] if output.probes is None else output.probes).tolist()
        outputs = list(map(float, output.times)), output.every, probes, list(output.integrals)
        stops = [True] * (time.stop is not None)
        return repr([*stops, time.end, time.control == "steady", time.steady, *outputs])
