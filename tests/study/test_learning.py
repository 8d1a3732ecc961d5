"""Learning from earlier fits: the closed form for normal models, the prior, and its files."""

import itertools
import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hpvjax
from hpvjax import InputError
from hpvjax.storage.run_folder import study_files
from hpvjax.study.files.layers import BUILT_IN, built_in_studies
from hpvjax.study.files.learning_files import WORLD_FILE, lessons_as_text, read_lessons
from hpvjax.study.files.loading import with_parameters
from hpvjax.study.files.writing import fingerprint
from hpvjax.study.learning import Learning, Source, is_named
from hpvjax.study.priors import parse_prior
from hpvjax.tables import clean_table
from tests.support import run

pytestmark = pytest.mark.filterwarnings("error::hpvjax.HpvjaxWarning")

# The log of b and all of the others are normal. Each place lacks some, and d is its own.
MOMENTS = {"a": (1, 2), "b": (0.5, 0.7), "c": (-1, 1), "d": (0, 1.5)}
PRIORS = {x: parse_prior(f"{'log' * (x == 'b')}normal{y}") for x, y in MOMENTS.items()}
LOCAL = {"a": 0.6, "d": math.inf}
PLACES = ["abd", "bcd", "acd", "abc"]


def observations(place):
    rng = np.random.default_rng(PLACES.index(place))
    return rng.normal(size=(2, len(place))), rng.normal(size=2)  # with errors of sd 1


def conditioned(mean, covariance, matrix, observed):
    gain = (
        covariance @ matrix.T @ np.linalg.inv(matrix @ covariance @ matrix.T + np.eye(len(matrix)))
    )
    return mean + gain @ (observed - matrix @ mean), covariance - gain @ matrix @ covariance


def with_exact_moments(mean, covariance):
    noise = np.random.default_rng(0).normal(size=(50, len(mean)))
    noise -= noise.mean(axis=0)
    white = np.linalg.solve(np.linalg.cholesky(np.cov(noise.T)), noise.T)
    return mean + (np.linalg.cholesky(covariance) @ white).T


def fitted_jointly():
    """The common a, b and c, with a local error of a and an own d for each place."""
    mean = np.array([MOMENTS[x][0] for x in "abc"] + [0, MOMENTS["d"][0]] * len(PLACES), float)
    sd = np.array([MOMENTS[x][1] for x in "abc"] + [LOCAL["a"], MOMENTS["d"][1]] * len(PLACES))
    covariance = np.diag(sd**2)
    for k, place in enumerate(PLACES):
        unit = np.eye(len(mean))
        own = {"a": unit[0] + unit[3 + 2 * k], "b": unit[1], "c": unit[2], "d": unit[4 + 2 * k]}
        matrix, observed = observations(place)
        mean, covariance = conditioned(mean, covariance, matrix @ [own[x] for x in place], observed)
    return mean[:3], covariance[:3, :3]


@pytest.mark.parametrize("order", list(itertools.permutations(PLACES)), ids="-".join)
def test_normal_models_in_any_order_give_the_joint_fit(order):
    learning = Learning(local=LOCAL)
    for place in order:
        priors = {x: PRIORS[x] for x in place}
        mean, sd = np.array([MOMENTS[x] for x in place], float).T
        covariance = np.diag(sd**2)
        learnt = learning.prior_for(priors, ())
        mean[learnt.columns] = learnt.mean
        covariance[np.ix_(learnt.columns, learnt.columns)] = learnt.covariance
        draws = with_exact_moments(*conditioned(mean, covariance, *observations(place)))
        values = np.where([x == "b" for x in place], np.exp(draws), draws)
        learning = Learning(learning.after(Source(place, ()), priors, (), values))

    lessons = learning.handed
    assert sorted(lessons.priors) == ["a", "b", "c"] and lessons.local == LOCAL
    places = np.argsort(list(lessons.priors))
    mean, covariance = fitted_jointly()
    np.testing.assert_allclose(lessons.mean[places], mean, atol=1e-5)
    np.testing.assert_allclose(lessons.covariance[np.ix_(places, places)], covariance, atol=1e-5)


def test_a_new_parameter_joins_with_the_moments_of_its_logit():
    learnt = Learning().prior_for({"p": parse_prior("beta(3, 5)")}, ())
    assert learnt.mean == pytest.approx(special.digamma(3) - special.digamma(5), abs=1e-5)
    assert learnt.covariance == pytest.approx(special.polygamma(1, [3, 5]).sum(), rel=1e-4)


def test_conflict_is_rare_when_data_come_from_the_prior_and_found_when_they_do_not():
    learnt = Learning().prior_for({x: parse_prior("normal(0, 1)") for x in "uvw"}, ())
    matrix = np.array([[3.0, 0, 0], [0, 1, 1]])

    def check(observed):
        posterior = conditioned(np.zeros(3), np.eye(3), matrix, observed)
        return learnt.conflict(with_exact_moments(*posterior))

    rng = np.random.default_rng(0)
    p = [check(matrix @ rng.normal(size=3) + rng.normal(size=2))[0] for _ in range(300)]
    assert stats.kstest(p, "uniform").pvalue > 0.001
    p, moved = check(np.array([14.0, 0]))
    assert p == pytest.approx(stats.chi2.sf(14**2 / 10, 2), rel=1e-3) and moved[0] == "u"


@pytest.mark.parametrize(
    ("key", "named"),
    [
        ("shape", "shape[17] shape_f[17] shape[25]"),
        ("shape[17]", "shape[17] shape_f[17]"),
        ("shape_f", "shape_f[17]"),
        ("TR", "TRm TR[hpv16]"),
        ("TRm", "TRm"),
    ],
)
def test_a_key_of_local_covers_its_sexes_groups_and_knots(key, named):
    labels = ["shape[17]", "shape_f[17]", "shape[25]", "TRm", "TR[hpv16]", "TRust"]
    assert [x for x in labels if is_named(x, key)] == named.split()


def test_every_way_to_draw_from_a_learnt_prior_and_its_density_agree():
    study = hpvjax.load_study("india")
    learnt, target = study.learnt, hpvjax.target(study)
    normal = stats.multivariate_normal(learnt.mean, learnt.covariance)
    by_numpy = target.prior.to_position(study.draw_from_prior(np.random.default_rng(0), 4000))
    by_jax = jax.vmap(target.sample_prior)(jax.random.split(jax.random.key(0), 4000))
    for positions in (by_numpy, np.asarray(by_jax)):
        whitened = (positions[:, learnt.columns] - learnt.mean) @ learnt.whitening.T
        assert abs(np.cov(whitened.T) - np.eye(len(learnt.mean))).max() < 0.1

    position = by_numpy[0]
    values, slopes = target.prior.to_values(position), target.prior.log_slopes(position)
    own = [k for k in range(len(values)) if k not in learnt.columns]
    expected = normal.logpdf(position[learnt.columns]) + sum(
        study.columns[k][1].scipy.logpdf(values[k]) + slopes[k] for k in own
    )
    assert target.logprior_fn(position) == pytest.approx(expected)
    assert target.prior.log_density(values) + slopes.sum() == pytest.approx(expected)

    marginal = dict(study.columns)["activity_spread"]
    grid = np.linspace(0, 1, 2001)
    density = marginal.density(grid) / 2000
    assert density.sum() == pytest.approx(1) and density @ grid == pytest.approx(marginal.centre)


@pytest.mark.parametrize("base", ["cervical-cancer", "warts"])
def test_the_starting_points_learn_all_of_behaviour_and_infection_from_the_world(base):
    study = hpvjax.load_study(base)
    others = {x.partition("[")[0] for x in study.labels if x not in study.learnt.inherited}
    of_cancer = {x for x in others if x.startswith(("precancer", "invasion", "fatality", "aggr"))}
    assert others - of_cancer <= {"debut", "gap_mean", "discrepancy", "further_discrepancy"}
    assert "Learnt from earlier fits" in study.describe()


def test_behaviour_is_less_certain_in_a_country_unlike_those_observed():
    def variances(country):
        learnt = hpvjax.load_study("cervical-cancer", country=country).learnt
        return dict(zip(learnt.marginals, np.diag(learnt.covariance), strict=True))

    denmark, kenya = variances("Denmark"), variances("Kenya")
    local = read_lessons(WORLD_FILE).local["mean_partner_rate"]
    assert kenya["mean_partner_rate"] - denmark["mean_partner_rate"] == pytest.approx(3 * local**2)
    assert kenya["clearance"] == denmark["clearance"]


def test_the_world_holds_every_row_of_every_place():
    places = [hpvjax.load_study(x) for x in built_in_studies() if x.startswith("evidence/")]
    sources = {source.name: list(source.rows) for source in read_lessons(WORLD_FILE).sources}
    assert sources == {study.name: study.row_fingerprints for study in places}
    assert sum((study.data["unit"] == "% fall").sum() for study in places) == 48 + 5


@pytest.mark.parametrize("name", ["australia", "us", "us-types", "us-cancer", "hpv6-11"])
def test_self_contained_studies_learn_nothing(name):
    assert hpvjax.load_study(name).learning is None


def test_a_prior_that_is_stated_over_a_bases_is_used():
    mine = {"clearance": "uniform(0.01, 0.1)"}
    loaded = hpvjax.load_study("india", parameters=mine)
    for study in (loaded, with_parameters(hpvjax.load_study("india"), mine)):
        assert str(dict(study.columns)["clearance"]) == mine["clearance"]
        assert "latent_f" in study.learnt.inherited
    assert fingerprint(loaded) != fingerprint(
        hpvjax.load_study("india", parameters=mine, learn="none")
    )


def test_the_table_of_parameters_gives_the_prior_in_force_at_each_knot():
    study = hpvjax.load_study("warts", learn={"local": {"shape[17]": "own"}})
    name = next(x for x, prior in study.priors.items() if x.startswith("shape") and prior.knots)
    in_force = [str(prior) for label, prior in study.columns if label.startswith(f"{name}[")]
    assert str(study.priors[name]) in in_force
    row = study.parameter_table().set_index("parameter").loc[name]
    assert (row["kind"], row["setting"]) == ("learnt", "; ".join(in_force))


def test_a_groups_learnt_prior_is_not_shown_for_the_shared_parameter():
    types = {"hpv11": {"members": [11], "relative_transmission": "beta(8, 3)"}}
    types["hpv6"] = {"members": [6]}
    study = hpvjax.load_study("warts", types=types, parameters={"relative_transmission": 1})
    study = replace(study, learning=hpvjax.load_study("warts").learning)
    kinds = study.parameter_table().set_index("parameter")["kind"]
    assert kinds["relative_transmission[hpv11]"] == "learnt"
    assert kinds["relative_transmission"] == "fixed"


def test_an_old_fit_whose_check_failed_hands_nothing_on(tmp_path):
    runs = Path(__file__).parents[1] / "runs_of_past_releases"
    folder = shutil.copytree(runs / "format-2", tmp_path / "run")
    record = json.loads((folder / "run.json").read_text()) | {"converged": True}
    record["kvaerno_check"]["largest_relative_error"] = 0.05
    (folder / "run.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match="did not converge"):
        hpvjax.load_study("warts", learn={"from": folder})


def test_a_template_says_which_priors_are_replaced_and_warns_if_one_is_edited(tmp_path):
    path = hpvjax.init(tmp_path / "mine")
    text = path.read_text("utf-8")
    assert fingerprint(hpvjax.load_study(path)) == fingerprint(hpvjax.load_study("warts"))
    path.write_text(text.replace('warts_f = "uniform(0, 1)"', 'warts_f = "beta(2, 8)"'), "utf-8")
    with pytest.warns(hpvjax.HpvjaxWarning, match="replaces the priors .* for warts_f"):
        hpvjax.load_study(path)
    path.write_text(
        text.replace('warts_f = "uniform(0, 1)"', 'warts_f = "uniform(0, 0.5)"'), "utf-8"
    )
    with pytest.raises(InputError, match=r"warts_f runs from 0 to 0\.5 here, and from 0 to 1 in"):
        hpvjax.load_study(path)


@pytest.mark.parametrize(
    ("learn", "message"),
    [
        ("world", "expected a table such as"),
        ({"form": "world"}, "Did you mean 'from'"),
        ({"from": 3}, "expected a run folder"),
        ({"from": "nowhere"}, "found no fit in"),
        ({"from": __file__}, "cannot be read"),
        ({"local": {"debutt": "own"}}, "Did you mean 'debut'"),
        ({"local": {"EPSr": -1}}, "standard deviation from 0 to"),
        ({"local": {"EPSr": math.nan}}, "standard deviation from 0 to"),
        ({"local": {"mean_partner_rate": 0.01}}, "may only be widened"),
        ({"local": {"debut": 2}}, 'is already "own"'),
    ],
)
def test_bad_keys_are_refused(learn, message):
    with pytest.raises(InputError, match=message):
        hpvjax.load_study("warts", learn=learn)


@pytest.mark.parametrize("damage", [{"mean": [0.0]}, {"covariance": [[1.0]]}, {"sources": []}])
def test_damaged_lessons_are_refused(damage, tmp_path):
    file = tmp_path / "handed-on.json"
    file.write_text(json.dumps(json.loads(lessons_as_text(read_lessons(WORLD_FILE))) | damage))
    with pytest.raises(InputError, match=r"handed-on\.json"):
        hpvjax.load_study("warts", learn={"from": file})


def test_rows_that_were_learnt_from_are_refused_in_any_order_and_init_leaves_the_world_out(
    tmp_path,
):
    table = BUILT_IN / "australia-by-type.csv"
    with pytest.raises(InputError, match=r"was fitted in Australia, and so were 2 more"):
        hpvjax.load_study("warts", data=pd.read_csv(table).iloc[[20, 3, 9]])
    done = run("init", "mine", "--data", table, cwd=tmp_path)
    assert "these very rows" in done.stderr
    study = hpvjax.load_study(tmp_path / "mine" / "study.toml")
    assert study.learning is None and len(clean_table(study.data)) == 34


def test_the_trend_of_falls_is_free_only_with_falls_or_in_the_stored_fit_of_a_hindcast(tmp_path):
    assert "fall_trend" not in hpvjax.load_study("india").labels
    study = hpvjax.load_study("evidence/scotland")
    earlier = replace(study, data=study.data[study.data["unit"] != "% fall"])
    record = json.dumps({"command": "calibrate", "format_version": 4})
    for name, text in (study_files(earlier) | {"run.json": record}).items():
        (tmp_path / name).write_text(text, "utf-8")
    assert "fall_trend" in study.labels and hpvjax.load_study(tmp_path).labels == study.labels
