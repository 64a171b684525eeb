"""What `idata` holds means to ArviZ and PyMC what it means to us."""

import numpy as np
import pymc as pm
import pytest
from helpers import quick, wide
from scipy import stats

import bayesfd as bfd

RNG = np.random.default_rng(0)
FRAME = wide(150).assign(
    w=np.tile([0.8, 1.2], 75), z=RNG.normal(size=150), k=RNG.binomial(6, 0.5, 150), n=7
)
pytestmark = pytest.mark.filterwarnings("ignore:Do not trust:bayesfd.FitWarning")


def fast():
    """Made anew, for PyMC adds to what it is given."""
    return {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def replicates(fit, name):
    """Ours, and PyMC's."""
    theirs = pm.sample_posterior_predictive(fit.idata, fit.model.build(), random_seed=0, **fast())
    return [each["posterior_predictive"][name].values for each in (fit.idata, theirs)]


@pytest.mark.parametrize("left", ["y | cens(lower=0)", "y | cens(below, 'left')"])
@pytest.mark.parametrize("weights", ["", " + weights(w)"])
def test_replicates_are_censored_at_the_limit(left, weights):
    data = FRAME.assign(y=FRAME["y"].clip(0), below=FRAME["y"] <= 0)
    fit = quick(bfd.FGAM(f"{left}{weights} ~ age", data))
    assert (fit.idata["constant_data"]["y_censored"] == -1 * data["below"]).all()
    for values in replicates(fit, "y"):
        assert values.min() == pytest.approx(0)
        assert (values < 1e-9).mean() == pytest.approx(data["below"].mean(), abs=0.03)


def test_replicated_times_end_with_the_follow_up():
    time, end = RNG.exponential(size=150), RNG.uniform(0, 2, 150)
    data = FRAME.assign(time=np.minimum(time, end), died=time <= end)
    for values in replicates(quick(bfd.FGAM("time | event(died) ~ age", data, "cox")), "time"):
        assert values.max() <= data["time"].max()
        assert stats.ks_2samp(values.ravel(), data["time"]).statistic < 0.06


def test_gaps_in_curves_are_missing():
    y = RNG.normal(3, 1, (20, 8))
    y[0, 2] = np.nan
    model = bfd.FAMM("y ~ 1", {"y": y})
    fit = model.fit(draws=20, chains=2, random_seed=0)
    theirs = pm.sample_posterior_predictive(fit.idata, model.build(), **fast())
    for idata in (fit.idata, theirs):
        np.testing.assert_array_equal(idata["observed_data"]["y"], y)
    assert (np.isnan(theirs["posterior_predictive"]["y"]) == np.isnan(y)).all()
    assert fit.idata["posterior"].attrs["method"] == "gibbs"
    assert np.isnan(fit.loo().pareto_k).all() and "Pareto" not in str(fit.loo())


def test_pymc_computes_the_log_likelihood_of_counted_curves():
    rng = np.random.default_rng(0)
    means = np.exp(2 + rng.normal(0, 0.7, (30, 1)) * np.cos(np.linspace(0, 3, 12)))
    y = rng.poisson(means)
    model = bfd.FAMM("y ~ 1", {"y": y}, "poisson")
    idata = model.fit("map", draws=20, chains=2, random_seed=0).idata
    found = pm.compute_log_likelihood(
        idata, model=model.build(), extend_inferencedata=False, **fast()
    )
    expected = (
        stats.poisson(means).logpmf(y).mean()
    )  # without each curve's own part, it is far lower
    assert float(found["y"].mean()) == pytest.approx(expected, abs=0.12)


@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        ("k | trials(6) ~ z", {"k": FRAME["k"][::-1].to_numpy()}, {}, "response"),
        ("k | trials(n) ~ z", {}, {}, "trials"),
        ("k | trials(6) + weights(w) ~ z", {}, {}, "weights"),
        ("k | trials(6) ~ z", {}, {"link": "probit"}, "family or link"),
        ("k | trials(6) ~ z", {"z": FRAME["age"]}, {}, "predictors"),
        ("k | trials(6) ~ z + offset(w)", {}, {}, "predictors"),
    ],
)
def test_from_pymc_refuses_draws_of_something_else(formula, changes, options, message):
    model = bfd.FGAM("k | trials(6) ~ z", FRAME, "binomial")
    other = bfd.FGAM(formula, FRAME.assign(**changes), "binomial", **options)
    idata = quick(model).idata
    assert model.from_pymc(idata).rows.equals(FRAME.index)
    with pytest.raises(bfd.DataError, match=f"differ in the {message}\\."):
        other.from_pymc(idata)


def test_pymcs_own_draws_say_what_they_are_of():
    model = bfd.FGAM("y ~ z", FRAME)
    options = {"tune": 5, "chains": 1, "compute_convergence_checks": False, "progressbar": False}
    with model.build():
        idata = pm.sample(10, step=pm.Metropolis(), **options)
    assert model.from_pymc(idata).idata["posterior"].attrs["method"] == "pymc"
    with pytest.raises(bfd.DataError, match="differ in the censoring"):
        bfd.FGAM("y | cens(c, 'right') ~ z", FRAME.assign(c=FRAME["w"] > 1)).from_pymc(idata)
    with pm.observe(model.build(), {"y": -FRAME["y"].to_numpy()}):
        changed = pm.sample(10, step=pm.Metropolis(), **options)
    with pytest.raises(bfd.DataError, match="differ in the response"):
        model.from_pymc(changed)
