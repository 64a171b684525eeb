"""The Cox model, against statsmodels and simulated truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import pymc_density, quick, wide
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.duration.survfunc import SurvfuncRight

import bayesfd as bfd
from bayesfd._families.follow_up import kaplan_meier


def followed(n=500, seed=0):
    """A Weibull hazard, 1.5 t^0.5 exp(eta) / 2."""
    frame, rng = wide(n, seed), np.random.default_rng(seed + 1)
    time, end = (
        (2 * rng.exponential(size=n) / np.exp(frame["eta"])) ** (2 / 3),
        rng.uniform(0, 4, n),
    )
    frame = frame.assign(time=np.minimum(time, end), died=time <= end).copy()
    return frame.assign(start=frame["time"] * rng.uniform(-1, 1, n).clip(0), arm=frame["site"] % 2)


FRAME = followed()
X = np.column_stack([FRAME["age"], FRAME["sex"] == "m"])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("time | event(died) ~ age + sex", {}),
        ("time | event(died) + entry(start) ~ age + sex", {"entry": FRAME["start"].to_numpy()}),
        ("time | event(died) ~ age + sex + strata(arm)", {"strata": FRAME["arm"].to_numpy()}),
        ("weeks | event(died) ~ age + sex", {"ties": "efron"}),
    ],
)
def test_scalars_agree_with_the_partial_likelihood(formula, options):
    data = FRAME.assign(weeks=np.floor(5 * FRAME["time"]))
    times = data[formula.split()[0]].to_numpy()
    theirs = sm.PHReg(times, X, FRAME["died"].to_numpy(), **options).fit()
    fit = bfd.FGAM(formula, data, "cox").fit("map", random_seed=0)
    table = fit.summary().loc[["age", "sex[m]"]]
    assert np.abs((table["estimate"] - theirs.params) / theirs.bse).max() < 0.2
    assert table["sd"].to_numpy() == pytest.approx(theirs.bse, rel=0.06)
    ratio = fit.summary()["estimate"]["hazard_ratio[sex[m]]"]
    assert ratio == pytest.approx(np.exp(table["estimate"].iloc[1]))
    assert fit.diagnose(loo=False).ok


@pytest.mark.parametrize("time", [FRAME["time"], np.ceil(2 * FRAME["time"]) / 2])
def test_with_no_terms_survival_is_kaplan_meiers(time):
    theirs = SurvfuncRight(time, FRAME["died"])
    fit = quick(bfd.FGAM("time | event(died) ~ 1", FRAME.assign(time=time), "cox"))
    at = np.searchsorted(theirs.surv_times, [0.5, 1, 2])
    ours = fit.survival(FRAME[:1], theirs.surv_times[at]).isel(row=0)
    assert np.abs((ours["estimate"] - theirs.surv_prob[at]) / theirs.surv_prob_se[at]).max() < 1
    assert ours["sd"].values == pytest.approx(theirs.surv_prob_se[at], rel=0.25)
    steps, values = kaplan_meier(
        time.to_numpy(), FRAME["died"].to_numpy(), 0 * X[:, 0], np.ones(500)
    )
    assert values == pytest.approx(theirs.surv_prob) and steps == pytest.approx(theirs.surv_times)


def test_new_subjects_get_their_true_curves_and_medians():
    fit = bfd.FGAM("time | event(died) ~ age + sex + lf(x)", FRAME, "cox").fit("map", random_seed=0)
    new, t = followed(40, 5), np.array([0.5, 1, 2])
    truth, median = (
        np.exp(-np.outer(np.exp(new["eta"]), t**1.5) / 2),
        (2 * np.log(2) / np.exp(new["eta"])) ** (2 / 3),
    )
    band, wider, medians = (
        fit.survival(new, t),
        fit.survival(new, t, kind="simultaneous"),
        fit.median_survival(new),
    )
    assert ((band["lower"] <= truth) & (truth <= band["upper"])).mean() > 0.85
    assert np.abs(band["estimate"] - truth).mean() < 0.05
    assert (wider["lower"] < band["lower"]).mean() > 0.9
    assert ((medians["lower"] <= median) & (median <= medians["upper"])).mean() > 0.85
    risk, time = fit.predict()["estimate"].to_numpy(), FRAME["time"].to_numpy()
    pairs = (time[:, None] < time) & FRAME["died"].to_numpy()[:, None]
    in_sample = (risk[:, None] > risk)[pairs].mean()
    assert in_sample - 0.03 < fit.performance()["estimate"]["loo_concordance"] < in_sample
    with pytest.raises(bfd.DataError, match="within the follow-up"):
        fit.survival(new, [100])


@settings(max_examples=3)
@given(st.sampled_from([1e-3, 365.0, 1e6]))
def test_the_unit_of_time_changes_no_ratio(unit):
    def results(factor):
        data = FRAME[:100].assign(time=FRAME["time"] * factor)
        fit = quick(bfd.FGAM("time | event(died) ~ age", data, "cox"))
        return fit.summary()["estimate"]["age"], fit.median_survival()["estimate"].min() / factor

    assert results(unit) == pytest.approx(results(1), rel=1e-4)


def test_crossing_hazards_are_caught_and_strata_mend_them():
    data = FRAME.assign(time=FRAME["time"] ** np.where(FRAME["arm"], 2.5, 1))
    fit = quick(bfd.FGAM("time | event(died) ~ age + C(arm)", data, "cox"))
    (finding,) = fit.diagnose(loo=False).problems
    assert finding.check == "proportional" and "strata(arm)" in finding.advice
    assert (
        fit.test("arm", "proportional").p_value < 1e-4
        and not fit.test("age", "proportional").reject
    )
    assert (
        quick(bfd.FGAM("time | event(died) ~ age + strata(arm)", data, "cox"))
        .diagnose(loo=False)
        .ok
    )


def test_the_likelihood_and_its_curvature_are_those_of_the_pymc_model():
    formula = "time | event(died) + entry(start) ~ age + strata(arm) + (1 | site)"
    model = bfd.FGAM(formula, FRAME[:80], "cox")
    mode, density = model._description.mode, pymc_density(model)
    at, step = mode.at, 1e-4 * mode.at.factor.colour(np.cos(np.arange(len(mode.at.theta))))
    assert np.abs(density(at.theta, at.rho)[1]).max() < 1e-4
    change = density(at.theta + step, at.rho)[1] * np.sqrt(at.precision)
    assert -change == pytest.approx(at.curvature.times(step) + at.precision * step, 0.01, 1e-5)


def test_bad_survival_data_are_refused():
    data = FRAME[:60].assign(status=FRAME["died"] + 1, early=FRAME["time"] - 1, never=False)
    for formula, family, message in [
        ("time ~ age", "cox", r"event\(died\)"),
        ("time | event(status) ~ age", "cox", "1 or True for an event"),
        ("early | event(died) ~ age", "cox", "at least 0"),
        ("start | event(died) + entry(time) ~ age", "cox", "before 'start'"),
        ("time | event(never) ~ age", "cox", "not censored"),
        ("time | event(died) ~ 0 + sex", "cox", "its own level"),
        ("time ~ age + strata(arm)", "gaussian", "need family='cox'"),
        ("Surv(time, died) ~ age", "cox", r"event\(died\)"),
    ]:
        with pytest.raises((bfd.DataError, bfd.FormulaError), match=message):
            bfd.FGAM(formula, data, family)


def test_ovarian_agrees_with_mgcv(data_file):
    data = pd.read_csv(data_file("ovarian/ovarian.csv"))
    fit = bfd.FGAM("time | event(event) ~ age + lf(g)", data, "cox").fit("map", random_seed=0)
    assert fit.summary()["estimate"]["age"] == pytest.approx(0.0306, abs=0.3 * 0.0113)
    assert fit.test("g").p_value < 0.001
