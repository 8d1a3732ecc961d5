"""How the cost grows with the groups of types: 1, 4 and 13, in the model of `us-types`."""

import warnings

import numpy as np
import pandas as pd

import hpvjax
from benchmarks.harness import Row, configure, race

TYPES = (16, 18, 31, 33, 35, 39, 45, 51, 52, 56, 58, 59, 68)
DRAWS = 32
ROW = {"measure": "cancer", "sex": "female", "age": "40-44", "year": 2020, "value": 14.2}


def density_of(groups: list[tuple[int, ...]], protected: tuple[int, ...]):
    """A function that evaluates a batch of draws. Each group has an unknown of its own."""
    from hpvjax.inference.compiled_target import CompiledTarget

    own = {"TR": "beta(8, 2)", "duration": 1.2, "precancer": 0.1, "aggressiveness": 1}
    girls = {"sex": "female", "ages": "12-17", "uptake": "girls", "first_year": 2007}
    efficacy = dict.fromkeys(map(str, protected), "efficacy")
    with warnings.catch_warnings(action="ignore"):
        study = hpvjax.load_study(
            "us-types",
            data=pd.DataFrame([ROW]).assign(unit="per 100000"),
            types={f"group_{k}": {"members": list(x), **own} for k, x in enumerate(groups)},
            programme={"efficacy": efficacy, "month": 7, "round": [girls]},
        )
    target = hpvjax.target(study)
    compiled = CompiledTarget(target)
    levels = np.random.default_rng(0).uniform(0.5, 0.8, (DRAWS, target.dimension))
    values = study.prior_quantiles(levels)
    return lambda: compiled.evaluations(values, target.observed).log_likelihood


def main() -> None:
    configure()
    apart = [(member,) for member in TYPES]
    cases = {
        "4 groups": (density_of(apart[:4], TYPES), 4),
        "13 groups": (density_of(apart, TYPES), 13),
        "13 types in one group": (density_of([TYPES], TYPES), 1),
        "13 groups, of which the vaccine touches one": (density_of(apart, TYPES[:1]), 13),
    }
    one, *seconds = race(density_of(apart[:1], TYPES), *(run for run, _ in cases.values()))
    for (label, (_, solved)), own in zip(cases.items(), seconds, strict=True):
        against = f"1 group: {1e3 * one / DRAWS:.2f} ms"
        ours = f"{1e3 * own / DRAWS:.2f} ms"
        Row.at_most(
            f"A log density over 14 years, with {label}", ours, against, own / one, solved
        ).emit()


if __name__ == "__main__":
    main()
