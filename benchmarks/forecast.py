"""75 years of one group of types and one draw under vaccination, on one core, against Numba."""

import time
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

import hpvjax
from benchmarks.harness import Row, check_agreement, configure, race
from benchmarks.peers import cohort_years as peer
from hpvjax.model.clock import Clock
from hpvjax.model.dynamics import Model
from hpvjax.model.measures import View
from hpvjax.model.sexes import Infection, history_of
from hpvjax.runtime.devices import DeviceMap, take
from hpvjax.solvers.course import Course
from hpvjax.solvers.solver import Solver
from hpvjax.solvers.years import Year
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.scenario import Scenario

YEARS, DRAWS = 75, 6 * peer.DRAWS
COVERAGE, EFFICACY = 0.9, 0.95
GIRLS = {
    "efficacy": EFFICACY,
    "entry": [{"sex": "female", "coverage": COVERAGE, "first_year": 2027}],
}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Cancers:
    views = (View(),)

    def __call__(self, index: jax.Array, year: Year) -> tuple[jax.Array, None]:
        return year.values[0][1]["cancer"], None


def in_rows(x: np.ndarray) -> np.ndarray:
    """From [draw, ..., activity, quantity] to the peer's [..., quantity · activity · draw]."""
    x = np.broadcast_to(x, (*x.shape[:-2], peer.ACTIVITIES, x.shape[-1]))
    return np.moveaxis(x.mT, 0, -1).reshape(*x.shape[1:-2], -1).astype(np.float32, order="C")


def peers_arguments(study: hpvjax.Study, model: Model, before: Infection) -> tuple:
    """Both have a first axis over one block's draws."""
    structure, history = study.structure, study.history
    start = np.zeros((peer.DRAWS, 3, structure.followed.ages + 1, peer.ACTIVITIES, 7))
    start[:, :2, 0, :, 0] = 1
    for sex, shares in enumerate(before.end):
        for name, x in zip(history_of(history, sex).compartments, shares, strict=True):
            start[:, sex, 1:, :, peer.COMPARTMENTS.index(name)] = x[:, 0, 0, :, 0]
    force = peer.POLE * np.stack(before.force, axis=1)[:, :, 0, 0, :, 0, :, None]

    def rate(edge: str) -> np.ndarray:
        by_sex = np.zeros((peer.DRAWS, 2, structure.ages, structure.activities))
        for x in model.sexes:
            for flow in x.history.flows:
                if (flow.source, flow.target) == tuple(edge):
                    by_sex[:, x.sex] = x.flows.constant[x.history.edge(flow)][:, :, 0]
        return by_sex

    flows = {edge: rate(edge) for edge in peer.FLOWS}
    sources = [sum(x for name, x in flows.items() if name[0] == k) for k in peer.COMPARTMENTS[1:]]
    leaving = np.max(sources, axis=(0, 3, 4)).T.astype(np.float32, order="C")
    transmission = np.stack([x.transmission[:, :, 0, :1] for x in model.sexes], axis=1)
    by_age = peer.POLE * transmission * model.age_mixing
    mixing = in_rows(by_age[..., None, None]), in_rows(model.activity_mixing.mT[..., None])
    activity_shares = study.population.activity_shares.astype(np.float32)
    tables = in_rows(start), in_rows(force), in_rows(peer.eliminated(flows)), leaving, mixing
    return YEARS, *tables, structure.group_of, activity_shares, COVERAGE, EFFICACY


def main() -> None:
    configure()
    study = hpvjax.load_study(Path(peer.__file__).with_name("one_type.toml"))
    solver = Solver(float32=True)
    levels = np.random.default_rng(0).uniform(0.4, 0.7, (DRAWS, len(study.labels)))
    values = study.prior_quantiles(levels)
    scenario = Scenario.of("girls", load_programme(GIRLS))
    timeline = scenario.timeline(study.declaration, Clock.calendar(2027, 2026 + YEARS))
    vaccination = scenario.vaccination(study.parameter_map, values[0])

    def at_rest(values: jax.Array) -> tuple[Model, Infection]:
        course = study.parameter_map.course(values, solver, has_years=True)
        return course.models[0], course.before

    def cancers(draw: tuple[Model, Infection]) -> jax.Array:
        course = Course(lambda _: [draw[0]], solver, has_years=True, known=draw[1])
        return course.years(timeline, vaccination, Cancers())[0]

    draws = jax.device_get(jax.jit(jax.vmap(at_rest))(values))
    blocks = [
        peers_arguments(study, *take(draws, slice(first, first + peer.DRAWS)))
        for first in range(0, DRAWS, peer.DRAWS)
    ]
    ours = DeviceMap(cancers, DRAWS)

    def theirs() -> list[np.ndarray]:
        return [peer.cancers(*block) for block in blocks]

    wanted = 1e5 * np.concatenate(theirs(), axis=-1).transpose(2, 0, 1)
    check_agreement("Rates", abs(ours(draws) - wanted).max() / wanted.max(), 2e-4)
    own, other = 1e3 * race(lambda: ours(draws), theirs, clock=time.process_time) / DRAWS
    against = f"Numba, the same scheme: {other:.3f} ms"
    measure = f"{YEARS} years of one group and draw"
    Row.at_most(measure, f"{own:.3f} ms", against, own / other, 1.5).emit()


if __name__ == "__main__":
    main()
