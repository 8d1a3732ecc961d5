"""One log density of `us`, on one core, against its solve alone in Numba."""

import numpy as np

import hpvjax
from benchmarks.harness import Row, check_agreement, configure, race
from benchmarks.peers.dated_model import STUDY, yearly_rates


def main() -> None:
    configure()
    from hpvjax.inference.compiled_target import CompiledTarget

    target = hpvjax.target(STUDY)
    programs = CompiledTarget(target)
    values = STUDY.prior_quantiles(
        np.random.default_rng(0).uniform(0.5, 0.8, (64, target.dimension))
    )
    ours = programs.evaluations(values, target.observed).rates[:, :, :2]
    theirs = np.array([yearly_rates(x) for x in values])
    check_agreement("Rates", np.abs(ours - theirs).max() / ours.max(), 1e-5)
    seconds = race(
        lambda: programs.evaluations(values, target.observed),
        lambda: [yearly_rates(x) for x in values],
    )
    own, peer = 1e6 * seconds / len(values)
    against = f"Numba, the same steps: {peer:.0f} µs"
    Row.at_most(
        "One log density of `us`, in a batch", f"{own:.0f} µs", against, own / peer, 1
    ).emit()


if __name__ == "__main__":
    main()
