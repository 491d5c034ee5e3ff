"""Running one piece of work for every group: small groups as parallel tasks, and large ones distributed."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from loglin_spark import progress
from loglin_spark.checkpoint import Checkpoint
from loglin_spark.engine.base import Blocks
from loglin_spark.engine.local import LocalEngine
from loglin_spark.errors import InputError, one_line
from loglin_spark.job import completion
from loglin_spark.progress import log
from loglin_spark.survey.survey import Group, Survey
from loglin_spark.table import keys
from loglin_spark.table.cases import Cases

Work = Callable[[Group, Blocks[Cases], Checkpoint], Any]
Outcome = tuple[Any, str | None]
_TASKS_PER_CORE = 4


class GroupRunner:
    """A group that fails is noted in `failures`, and sits out all later work."""

    def __init__(self, survey: Survey, checkpoint: Checkpoint) -> None:
        self.survey = survey
        self.failures: dict[str, str] = {}
        self.fingerprints = fingerprints = survey.rows.sum(_fingerprints) or {}
        self._checkpoints = [
            checkpoint.within(group, fingerprints.get(number, 0) % 2**64)
            for number, group in enumerate(survey.groups)
        ]

    def run(
        self,
        step: str,
        work: Work,
        inputs: object = None,
        earlier: Callable[[str], Any] = lambda name: None,
        saved: bool = True,
    ) -> dict[str, Any]:
        """Each group's result. One found before, from the same rows, options and `inputs`, is reused.

        A result that is not `saved` need not be JSON, and is made anew in every run.
        """
        groups = self.survey.groups
        places = {
            n: self._checkpoints[n].within(step, inputs)
            for n, g in enumerate(groups)
            if g.name not in self.failures
        }
        results = {}
        for number, place in places.items():
            found = earlier(groups[number].name)
            if found and found["fit"].get("job") == place.scope:
                log.info("%s: unchanged since the earlier output", groups[number].name)
                results[number] = found
            elif found := place.load(f"{step} of {groups[number].name}"):
                results[number] = found
        waiting = sorted(places.keys() - results.keys(), key=lambda number: -groups[number].counts.used)
        for outcomes in self._outcomes(step, work, waiting, places):
            progress.reached((len(results) + len(outcomes)) / len(places))
            for number, (result, failure) in outcomes.items():
                if failure is None:
                    results[number] = result
                    if saved:
                        places[number].save(f"{step} of {groups[number].name}", result)
                else:
                    self.failures[groups[number].name] = failure
                log.info(
                    "%s: %s %s",
                    groups[number].name,
                    step,
                    "done" if failure is None else f"failed: {failure}",
                )
        return {groups[number].name: results[number] for number in sorted(results)}

    def check_some_left(self) -> None:
        if len(self.failures) == len(self.survey.groups):
            reasons = " ".join(f"{name}: {why}" for name, why in list(self.failures.items())[:3])
            raise InputError(f"No group could be fitted. {reasons}")

    def _outcomes(
        self, step: str, work: Work, waiting: list[int], places: dict[int, Checkpoint]
    ) -> Iterator[dict[int, Outcome]]:
        groups, rows = self.survey.groups, self.survey.rows
        large = [
            n for n in waiting if groups[n].counts.used * len(self.survey.domain) > completion.TASK_CODES
        ]
        for number in large:
            log.info("%s: starting the %s, over all executors", groups[number].name, step)
            own = rows.map(lambda cases, number=number: [cases[cases.group == number]])  # type: ignore[misc]
            before = waiting.index(number)
            with progress.part(before / len(waiting), (before + 1) / len(waiting)):
                outcome = _guarded(work, groups[number], own, places[number])
            yield {number: outcome}
        small = [number for number in waiting if number not in large]
        # Waves, so that the finished groups are saved as the job goes.
        width = _TASKS_PER_CORE * max(2, rows.engine.buckets(1))
        for wave in (small[start : start + width] for start in range(0, len(small), width)):
            log.info("Starting the %s of %d groups as parallel tasks", step, len(wave))
            try:
                with progress.part(0, 0):  # A lone task runs in this thread, and is not all of the work.
                    outcomes = self._as_tasks(work, wave, places)
                yield outcomes
            except Exception:  # A worker died. Run the groups one by one, to lose only the one that kills it.
                for number in wave:
                    try:
                        yield self._as_tasks(work, [number], places)
                    except Exception as error:
                        yield {number: (None, one_line(error))}

    def _as_tasks(self, work: Work, wave: list[int], places: dict[int, Checkpoint]) -> dict[int, Outcome]:
        groups = self.survey.groups
        # An executor cannot see the driver's folder.
        visible = self.survey.rows.engine.name == "local"
        own = {
            number: places[number] if visible else Checkpoint(None, places[number].scope) for number in wave
        }

        def pieces(cases: Cases) -> Iterator[tuple[int, Cases]]:
            for bucket, number in enumerate(wave):
                if (mine := cases.group == number).any():
                    yield bucket, cases[mine]

        def outcome(blocks: list[Cases]) -> list[dict[int, Outcome]]:
            number = int(blocks[0].group[0])
            return [{number: _guarded(work, groups[number], LocalEngine().distribute(blocks), own[number])}]

        found = self.survey.rows.shuffle(len(wave), pieces, outcome).sum(lambda one: one) or {}
        return {number: found.get(number, (None, "None of its rows is left to fit.")) for number in wave}


def _guarded(work: Work, group: Group, rows: Blocks[Cases], checkpoint: Checkpoint) -> Outcome:
    try:
        return work(group, rows, checkpoint), None
    except Exception as error:
        return None, str(error) if isinstance(error, InputError) else one_line(error)


def _fingerprints(cases: Cases) -> dict[int, int]:
    content = keys.combine(
        keys.combine(keys.cell_keys(cases.cells), cases.weight.view(np.uint64)), cases.cluster
    )
    content *= cases.count.astype(np.uint64)
    return {
        int(number): int(content[cases.group == number].sum(dtype=np.uint64))
        for number in np.unique(cases.group)
    }
