"""75 years of one group of `india` under vaccination, on one core, against Numba."""

import jax
import numpy as np

import hpvjax
from benchmarks.harness import Row, check_agreement, configure, race
from benchmarks.peers.forecast_model import ACTIVITIES, AGES, DRAWS, yearly_means

COVERAGE, EFFICACY = 0.9, 0.95
GIRLS = {
    "efficacy": EFFICACY,
    "entry": [{"sex": "female", "coverage": COVERAGE, "first_year": 2027}],
}


def main() -> None:
    configure()
    from hpvjax.solvers.explicit_steps import sexes_in

    from hpvjax.model.clock import Clock
    from hpvjax.runtime.batching import in_float32
    from hpvjax.runtime.devices import DeviceMap
    from hpvjax.solvers.equilibrium import equilibrium
    from hpvjax.solvers.years import FIXED_STEPS, follow_timeline
    from hpvjax.study.files.programme_files import load_programme
    from hpvjax.study.scenario import Scenario

    study = hpvjax.load_study("india")
    history = study.history
    levels = np.random.default_rng(0).uniform(0.5, 0.7, (DRAWS, len(study.labels)))
    models = jax.jit(jax.vmap(study.model_at))(study.prior_quantiles(levels))
    starts = jax.jit(jax.vmap(equilibrium))(models)
    models, starts = jax.device_get((models, starts))
    scenario = Scenario.of("girls", load_programme(GIRLS))
    timeline = scenario.timeline(study.structure, Clock.calendar(2027, 2101))
    doses = scenario.doses([{}]).against(0)

    @in_float32
    def cancers(member: tuple) -> jax.Array:
        years = follow_timeline(*member, timeline, doses, method=FIXED_STEPS, rtol=1e-4)
        return years.mean.measures[:, 0, 1]

    ours = DeviceMap(cancers, DRAWS)

    def wide(x: np.ndarray) -> np.ndarray:
        """From [draw, ..., activity, age] to [..., age · activity · draw]."""
        x = np.broadcast_to(x, (*x.shape[:-2], ACTIVITIES, AGES))
        return np.moveaxis(x.mT, 0, -1).reshape(*x.shape[1:-2], -1).astype(np.float32, order="C")

    constant = models.rates.flows.constant
    start = wide(np.concatenate([starts, 0 * starts], axis=2).transpose(0, 3, 1, 2, 4, 5))
    mixing = (
        np.array(list(models.rates.infectious)),
        wide(models.age_mixing[:, :, :, None]),
        np.moveaxis(models.activity_mixing, 0, -1).astype(np.float32, order="C"),
        wide(models.rates.transmission),
    )
    is_live = np.array([[sex in range(2)[x] for x in sexes_in(history)] for sex in range(2)])
    rates = np.stack(list(map(wide, constant.values())))
    ageing = study.population.ageing.repeat(ACTIVITIES * DRAWS).astype(np.float32)
    entry = np.array([0, COVERAGE])
    flows = np.array(list(constant)), rates, is_live, ageing, entry, EFFICACY
    precancer = history.place("C")
    steps = np.where(timeline.is_calm, 1, 2)

    def peer() -> np.ndarray:
        return yearly_means(start, steps, precancer, mixing, flows)

    theirs = 1e5 * wide(constant[precancer, history.place("K")])[1] * peer()
    check_agreement("Rates", abs(wide(ours((models, starts))) - theirs).max() / theirs.max(), 1e-4)
    own, other = 1e3 * race(lambda: ours((models, starts)), peer) / DRAWS
    against = f"Numba, the same steps: {other:.2f} ms"
    Row.at_most("75 years of one group of `india`", f"{own:.2f} ms", against, own / other, 4).emit()


if __name__ == "__main__":
    main()
