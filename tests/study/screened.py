"""A small study with a stratum, tests and pathways, which is loaded but never solved."""

import pandas as pd

import hpvjax

STUDY = """
likelihood = "intervals"
[model]
age_edges = [10, 20, 40, 60]
age_mixing = "gaps"
[history]
compartments = ["S", "I", "C", "E"]
infectious = ["I"]
flows = { "S -> I" = "force * (1 + hiv)", "I -> S" = 1, "I -> C" = 0.01, "C -> S" = 0.2 }
[measures]
cancer = { rate = ["C -> S", "C -> E"], unit = "per 100000" }
prevalence = { share = "I" }
[stratum]
name = "hiv"
shares = "hiv.csv"
[tests.dna]
positive = { I = 0.9, C = "beta(90, 10)" }
[tests.via]
positive = { C = "0.5 + 0.1 * hiv" }
false_positive = 0.1
[pathways.triage]
tests = ["dna", "via"]
follow_up = 0.8
treats = { "I -> S" = "cure", "C -> E" = 1 }
[types.hpv16]
members = [16]
[types.other]
members = [31, 33]
cure = 0.4
[parameters]
TR = 0.6
cure = 0.5
mean_partner_rate = "uniform(1, 3)"
age_rates = [1, 2, 1]
gap_mean = 3
gap_spread = 2
gap_growth = 0.2
EPSa = 0.1
EPSr = 0.5
"""
# Girls have none, and women of 20-39 have 10% in 2000 and 30% in 2010. Men always have 5%.
SHARES = pd.DataFrame(
    [
        row
        for year, share in ((2000, 10), (2010, 30))
        for row in [
            (year, "female", "19", 0),
            (year, "female", "20", share),
            (year, "female", "39", share),
            (year, "female", "40", 2),
            (year, "male", "all", 5),
        ]
    ],
    columns=["year", "sex", "age", "share"],
)
SCREEN = {"pathway": "triage", "sex": "f", "ages": [35, 45], "coverage": 0.7, "first_year": 2015}


def load(folder, *edits, shares=SHARES, **overrides):
    """Load the study, after each edit has replaced one text of its file by another."""
    text = STUDY
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    (folder / "study.toml").write_text(text)
    shares.to_csv(folder / "hiv.csv", index=False)
    return hpvjax.load_study(folder, **overrides)


def screening(*changes, **top):
    """Return a programme with a screen for each of these changes to the usual one."""
    return {"screen": [SCREEN | change for change in changes or [{}]], **top}
