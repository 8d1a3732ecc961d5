"""One run of HPVsim 3.2 with girls' vaccination and one without, in HPVsim's own environment.

It reads the setting as JSON, and prints each run's seconds and cancers. HPVsim's own tables of
countries are a separate download, so it is given hpvjax's people, births and death rates.
"""

import json
import sys
import time
import warnings

import hpvsim as hpv
import pandas as pd
import starsim as ss

AGENTS = 10_000  # its default
BURN_IN = 50  # years


def run(setting: dict, seed: int, is_vaccinated: bool) -> dict:
    started = time.process_time()
    people = pd.DataFrame(setting["people"])
    girls = hpv.routine_vx(
        product="bivalent",
        prob=setting["coverage"],
        start_year=setting["first_year"],
        age_range=[setting["age"], setting["age"] + 1],
    )
    sim = hpv.Sim(
        genotypes=[16, 18, "hi5", "ohr"],
        start=setting["first_year"] - BURN_IN,
        stop=setting["last_year"] + 1,
        total_pop=people["value"].sum(),
        people=ss.People(AGENTS, age_data=people, extra_states=[ss.BoolArr("fine", default=False)]),
        demographics=[
            hpv.Births(birth_rate=pd.DataFrame(setting["births"])),
            ss.Deaths(death_rate=pd.DataFrame(setting["deaths"])),
        ],
        interventions=[girls] if is_vaccinated else [],
        rand_seed=seed,
        verbose=0,
    )
    sim.run()
    cancers = sim.results.all_hpv.new_cancers.values[sim.t.yearvec >= setting["first_year"]]
    return {"seconds": time.process_time() - started, "cancers": float(cancers.sum())}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    setting = json.load(sys.stdin)
    pairs = [[run(setting, seed, x) for x in (False, True)] for seed in range(setting["seeds"])]
    print(json.dumps({"version": hpv.__version__, "agents": AGENTS, "pairs": pairs}))
