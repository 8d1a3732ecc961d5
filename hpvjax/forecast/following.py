"""Follow each scenario on the same draws, and check the solves.

The devices solve one chunk of the draws while the host sums up the one before. So memory grows
little with the number of draws.
"""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from hpvjax.errors import InputError
from hpvjax.forecast.projection import (
    CHECKED_DRAWS,
    YEARS_BEFORE,
    Projected,
    Projector,
    Start,
    states_before,
    times_before,
)
from hpvjax.forecast.scenarios import Scenarios
from hpvjax.forecast.summaries import Draws, Summary, Tally
from hpvjax.forecast.totals import Ledger
from hpvjax.inference.fit import evenly
from hpvjax.runtime.compiling import release_freed_memory
from hpvjax.runtime.devices import join, take
from hpvjax.runtime.progress import Report
from hpvjax.solvers.course import Solver, error_against_baseline
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study

_MOST_BYTES_IN_A_CHUNK = 175_000_000
_MOST_DRAWS_IN_A_CHUNK = 512
_HOST_THREADS = 2  # NumPy's sorting and drawing leave Python free
_CHECK_RTOL = 1e-5
TOLERANCE = 1e-3  # of the fixed steps, as a share of the baseline
# Against the baseline at rest, float32 errs by up to a millionth. So it takes an effect this large.
_LEAST_EFFECT_IN_FLOAT32 = 1e-3
_FEWEST_DRAWS_IN_FLOAT32 = 100  # fewer would save little time, and not average its rounding out
_MOST_BYTES_OF_STATES = 100_000_000  # that are kept from one scenario for the next
_FINER = 1e-2  # a factor on rtol, which gives about three times the steps


class _FailedDrawsError(Exception):
    def __init__(self, is_solved: np.ndarray) -> None:
        self.is_solved = is_solved


def bytes_of_a_draw(study: Study, years: int) -> int:
    """About how large one draw's projection is."""
    by_type = len(study.measures) * (4 if study.types else 8) + 8
    cells = (years + YEARS_BEFORE) * study.population.people.size
    return cells * (len(study.type_sets) * by_type + 16)


def draws_in_a_chunk(study: Study, scenarios: Scenarios) -> int:
    """It does not depend on the programmes, and so nor do the random numbers of survey bands."""
    years = scenarios.clock_of(scenarios.baseline).years
    fitting = _MOST_BYTES_IN_A_CHUNK // bytes_of_a_draw(study, years)
    return int(np.clip(fitting // 16 * 16, 16, _MOST_DRAWS_IN_A_CHUNK))


def on_solvable_draws(
    study: Study,
    scenarios: Scenarios,
    solver: Solver,
    draws: Draws,
    report: Report,
    *,
    may_round: bool = True,
) -> tuple[Draws, dict[str, Summary], dict[str, Ledger]]:
    """Return the draws, the reported scenarios' summaries, and every scenario's ledger.

    Every scenario must rest on the same draws. So when some fail, it begins again without them.
    `may_round` allows steps in float32.
    """
    while len(draws.values):
        try:
            return draws, *_Following(study, scenarios, solver, draws, report, may_round).of_all()
        except _FailedDrawsError as failure:
            draws = draws.only(failure.is_solved)
    raise InputError(
        f"The solver '{solver.name}' failed on every draw. Try kvaerno, or a larger rtol."
    )


class _Following:
    def __init__(
        self,
        study: Study,
        scenarios: Scenarios,
        solver: Solver,
        draws: Draws,
        report: Report,
        may_round: bool,
    ) -> None:
        self._study = study
        self._scenarios = scenarios
        self._draws = draws
        self._count = len(draws.values)
        self._report = report
        size = draws_in_a_chunk(study, scenarios)
        self._chunks = [slice(first, first + size) for first in range(0, self._count, size)]
        self._solver = solver
        is_many = may_round and self._count >= _FEWEST_DRAWS_IN_FLOAT32
        self._usual = self._projector(solver.in_float32(times_before(study)) if is_many else solver)
        self._states_before = states_before(study, solver, self._count)
        self._states: dict[int, np.ndarray] = {}  # by chunk
        self._check = self._projector(solver.tightened(_CHECK_RTOL, "kvaerno"))
        self._tolerance = max(TOLERANCE, 10 * solver.rtol)
        self._baseline_rests = (
            self._usual.projection.from_equilibrium and scenarios.baseline.does_nothing
        )
        # By chunk: the baseline's draws, or all that they follow from if it rests at equilibrium.
        self._baseline: dict[int, Projected] = {}
        self._starts: dict[int, Start] = {}
        self._scenarios_done = 0

    def _projector(self, solver: Solver) -> Projector:
        return Projector(self._study, self._scenarios.clock, solver, self._count)

    def _arguments(self, projector: Projector, scenario: Scenario, chunk: int) -> tuple:
        draws = self._draws.only(self._chunks[chunk])
        states = self._states.get(chunk)
        if states is None:
            states = self._states_before(draws.values)
            if (chunk + 1) * states.nbytes < _MOST_BYTES_OF_STATES:
                self._states[chunk] = states
        return projector.arguments(scenario, draws.values, states, draws.unknowns)

    def of_all(self) -> tuple[dict[str, Summary], dict[str, Ledger]]:
        baseline = self._scenarios.baseline
        others = [x for x in self._scenarios.followed if x is not baseline]
        # A baseline that rests comes last, since another scenario's draws give it with no solve.
        solved = others if self._baseline_rests and others else [baseline, *others]
        self._to_solve = len(solved)
        self._compile(solved)
        summaries = {}
        ledgers = {}
        for scenario in solved:
            summary, ledgers[scenario.name] = self._with_check(scenario)
            if summary:
                summaries[scenario.name] = summary
            self._scenarios_done += 1
        if solved[0] is not baseline:
            at_rest = map(self._baseline_in, range(len(self._chunks)))
            tally, ledgers[baseline.name] = self._sum_up(baseline, at_rest)
            if tally:
                summaries[baseline.name] = tally.summary()
        return summaries, ledgers

    def _compile(self, scenarios: list[Scenario]) -> None:
        """Side by side, and before any solve, since both take much memory."""
        first = self._draws.only(slice(1))
        states = self._usual.projection.blank_states
        self._report("compiling", 0)
        programs = [self._states_before.compile(first.values)]
        for scenario in scenarios:
            arguments = self._usual.arguments(scenario, first.values, states, first.unknowns)
            programs.append(self._usual.program().compile(*arguments))
            if self._usual.projection.takes_fixed_steps:
                programs.append(self._check.program_of_values().compile(*arguments))
        _wait_for(programs)

    def _with_check(self, scenario: Scenario) -> tuple[Summary | None, Ledger]:
        """Where the fixed steps disagree with Kvaerno, take more of them, and then Kvaerno."""
        solver = self._solver
        finer = solver.tightened(max(_FINER * solver.rtol, 1e-12))
        remedies = [
            (finer, "three times as many were taken"),
            (self._check.solver, "Kvaerno solved all of its draws"),
        ]
        projector = self._usual
        if projector.solver.float32 and not self._has_large_effect(scenario):
            projector = self._projector(solver)
        notes = []
        first_error = None
        while True:
            sample = _Sample(self._count)
            tally, ledger = self._sum_up(scenario, self._project(projector, scenario, sample))
            if not projector.projection.takes_fixed_steps:
                break
            error = self._error_of(scenario, sample)
            if error <= self._tolerance:
                break
            first_error = first_error or error
            solver, remedy = remedies.pop(0)
            projector = self._projector(solver)
            found = f"were up to {first_error:.2%} from Kvaerno's solves"
            if np.isinf(first_error):
                found = "could not be checked against Kvaerno"
            notes = [f"{scenario.name}: the fixed time steps {found}, so {remedy}."]
        if tally is None:
            return None, ledger
        summary = tally.summary()
        notes += summary.notes
        return summary._replace(notes=notes, in_float32=projector.solver.float32), ledger

    def _has_large_effect(self, scenario: Scenario) -> bool:
        """Whether it moves the headline, in some of the first draws, by far more than rounding."""
        program = self._usual.program()
        draws, timeline = self._arguments(self._usual, scenario, 0)
        headline = program(take(draws, slice(program.size)), timeline).value[:, :, 0, 0]
        moved = abs(headline - headline[:, :1]).mean(axis=(1, 2, 3))
        return bool((moved > _LEAST_EFFECT_IN_FLOAT32 * headline[:, 0].mean(axis=(1, 2))).any())

    def _error_of(self, scenario: Scenario, sample: "_Sample") -> float:
        chosen, own = sample.draws()
        draws = self._draws.only(chosen)
        states = self._states_before(draws.values)
        arguments = self._check.arguments(scenario, draws.values, states, draws.unknowns)
        checked = self._check.program_of_values()(*arguments)
        # A check that could not be made has shown nothing to be right.
        error = error_against_baseline(own, checked).max()
        return float(error) if np.isfinite(error) else np.inf

    def _project(
        self, projector: Projector, scenario: Scenario, sample: "_Sample"
    ) -> Iterator[Projected]:
        """Yield each chunk. After a draw has failed, the rest are solved only to find any more."""
        is_solved = np.ones(self._count, bool)
        for index, chunk in enumerate(self._chunks):

            def on_round(done: int, first: int = chunk.start) -> None:
                share = (self._scenarios_done + (first + done) / self._count) / self._to_solve
                self._report(f"{scenario.name}: {first + done:,} draws", share)

            arguments = self._arguments(projector, scenario, index)
            projected = projector.program()(*arguments, on_round=on_round)
            # From a failed solve on, all is NaN.
            is_solved[chunk] = np.isfinite(projected.value[:, -1]).all(axis=(1, 2, 3, 4))
            if not is_solved.all():
                continue
            sample.add(chunk.start, projected)
            if self._baseline_rests:
                self._starts.setdefault(index, projected.start)
            elif scenario is self._scenarios.baseline:
                self._baseline[index] = projected
            yield projected
        if not is_solved.all():
            raise _FailedDrawsError(is_solved)

    def _baseline_in(self, chunk: int) -> Projected:
        if self._baseline_rests:
            return self._usual.left_at_equilibrium(self._starts[chunk])
        return self._baseline[chunk]

    def _sum_up(
        self, scenario: Scenario, chunks: Iterator[Projected]
    ) -> tuple[Tally | None, Ledger]:
        """A scenario that is priced but not reported needs only its ledger."""
        if not any(scenario is x for x in self._scenarios):
            return None, join([projected.ledger for projected in chunks])
        times = self._usual.projection.times
        tally = Tally(self._study, self._scenarios, scenario, times, self._count)
        ledgers = []
        running: list[Future] = []
        with ThreadPoolExecutor(_HOST_THREADS) as pool:
            for index, own in enumerate(chunks):
                _wait_for(running)
                ledgers.append(own.ledger)
                baseline = own if scenario is self._scenarios.baseline else self._baseline_in(index)
                tasks = tally.tasks(self._draws.only(self._chunks[index]), own, baseline)
                running = list(map(pool.submit, tasks))
                del own, baseline, tasks  # or they would be held beside the next chunk's
            _wait_for(running)
        release_freed_memory()
        return tally, join(ledgers)


def _wait_for(running: list[Future]) -> None:
    for task in running:
        task.result()


class _Sample:
    """Keeps the draws that are checked: a few at even spaces, and the stiffest."""

    def __init__(self, count: int) -> None:
        self._spaced = evenly(count, min(count, CHECKED_DRAWS - 1))
        self._values: dict[int, np.ndarray] = {}
        self._fastest_rate = -np.inf
        self._stiffest: dict[int, np.ndarray] = {}

    def add(self, first: int, chunk: Projected) -> None:
        for draw in self._spaced - first:
            if 0 <= draw < len(chunk.value):
                self._values[first + draw] = chunk.value[draw].copy()
        stiffest = int(chunk.fastest_rate.argmax())
        if chunk.fastest_rate[stiffest] > self._fastest_rate:
            self._fastest_rate = chunk.fastest_rate[stiffest]
            self._stiffest = {first + stiffest: chunk.value[stiffest].copy()}

    def draws(self) -> tuple[np.ndarray, np.ndarray]:
        """Return their places, and their values."""
        kept = self._values | self._stiffest
        return np.array(list(kept)), np.stack(list(kept.values()))
