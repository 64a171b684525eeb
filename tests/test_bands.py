import numpy as np
import pytest
from helpers import GRID, may_warn, quick, wide

import bayesfd as bfd
from bayesfd._support.compat import arviz

FRAME = wide(150)


@pytest.fixture(scope="module")
def linear():
    return bfd.FGAM("y ~ sex + s(age) + lf(x)", FRAME).fit(draws=600, random_seed=0)


@pytest.fixture(scope="module")
def surface():
    return quick(bfd.FGAM("y ~ af(x)", FRAME))


def test_a_pointwise_band_is_the_draws_quantiles_and_holds_the_truth(linear):
    draws, band = linear.draws("x"), linear.band("x", 0.9)
    assert draws.dims == ("chain", "draw", "t")
    expected = draws.quantile([0.05, 0.95], ["chain", "draw"])
    assert np.array([band["lower"], band["upper"]]) == pytest.approx(expected.values)
    truth, wider = np.sin(2 * np.pi * (GRID - 1) / 29) / 30, linear.band("x", kind="simultaneous")
    assert ((wider["lower"] < truth) & (truth < wider["upper"])).all()


def test_an_hdi_holds_its_share_and_is_shorter(linear):
    draws, hdi, eti = linear.draws("x"), linear.band("x", interval="hdi"), linear.band("x")
    assert ((draws >= hdi["lower"]) & (draws <= hdi["upper"])).mean().item() == pytest.approx(
        0.95, abs=0.002
    )
    assert (hdi["upper"] - hdi["lower"]).mean() < (eti["upper"] - eti["lower"]).mean()


@pytest.mark.parametrize("options", [{}, {"at": {"t": 9}}, {"derivative": 2}])
def test_a_simultaneous_band_holds_whole_draws(surface, options):
    draws, band = surface.draws("x", **options), surface.band("x", 0.8, "simultaneous", **options)
    inside = ((draws >= band["lower"]) & (draws <= band["upper"])).all(band["lower"].dims)
    assert inside.mean().item() == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("axis", ["x", "t"])
def test_derivatives_match_differences(surface, axis):
    at = {"x": 0.5, "t": 11.0}
    ends = surface.band("x", at=at | {axis: [at[axis] - 1e-4, at[axis] + 1e-4]})["estimate"].values
    slope = surface.band("x", at=at, derivative={axis: 1})["estimate"].item()
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-4, 1e-5)


def test_a_surface_is_marked_where_there_are_no_data(surface):
    assert surface.draws("x").dims == ("chain", "draw", "x", "t")
    edge = FRAME["x_9"].max()
    assert surface.band("x", at={"x": [edge - 0.01, edge + 0.01], "t": 9})[
        "supported"
    ].values.tolist() == [True, False]


def test_regions_find_the_two_lobes():
    table = quick(bfd.FGAM("y ~ sex + age + lf(x, order=2)", wide(400))).regions("x")
    assert table["sign"].tolist() == ["positive", "negative"]
    assert table["start"][0] < 8 < table["end"][0] < table["start"][1] < 23 < table["end"][1]


@pytest.mark.parametrize("term", ["lf(x)", "af(x)", "af(x, transform='ecdf')"])
def test_a_contrast_integrates_to_the_difference_of_predictions(term):
    fit = quick(bfd.FGAM(f"y ~ {term}", FRAME))
    band, predicted = fit.contrast("x", FRAME.iloc[3], FRAME[8:9]), fit.predict()["estimate"]
    assert band["estimate"].integrate("t").item() == pytest.approx(predicted[3] - predicted[8])


def test_prediction_intervals_hold_new_responses(linear):
    new = wide(600, seed=1)
    band = linear.predict(new, "response", 0.8)
    assert new["y"].between(band["lower"], band["upper"]).mean() == pytest.approx(0.8, abs=0.07)


def test_wrong_requests(linear, surface):
    with pytest.raises(bfd.FormulaError, match="Did you mean 'age'"):
        linear.band("agee")
    with pytest.raises(bfd.FormulaError, match="between 0 and 1"):
        linear.band("x", 95)
    with pytest.raises(bfd.DataError, match="domain"):
        linear.band("x", at={"t": [40]})
    with pytest.raises(bfd.FormulaError, match="Slice"):
        surface.regions("x")
    with pytest.raises(bfd.FormulaError, match="linear already"):
        linear.test("x", null="linear")


def test_tests_tell_signal_from_none(linear):
    assert [linear.test(name).reject for name in ("x", "age", "sex")] == [True] * 3
    hill = bfd.simulate.fgam(200, "hill", random_seed=0)[0]
    assert quick(bfd.FGAM("y ~ af(x)", hill)).test("x", null="linear").reject
    assert (
        quick(bfd.FGAM("y ~ (1 | site)", FRAME.assign(y=FRAME["y"] + FRAME["site"])))
        .test("site")
        .reject
    )


def test_for_one_coefficient_the_test_is_students():
    from scipy.stats import pearsonr

    frame = wide(12, seed=3)
    assert quick(bfd.FGAM("y ~ age", frame)).test("age").p_value == pytest.approx(
        pearsonr(frame["y"], frame["age"]).pvalue, abs=0.01
    )


@may_warn("between neighbours")
@pytest.mark.parametrize(("family", "null"), [("gaussian", "linear"), ("bernoulli", "zero")])
def test_p_values_are_uniform_under_the_null(family, null):
    from scipy.stats import kstest

    p_values = []
    for seed in range(80):
        data = bfd.simulate.fgam(70, "linear", points=30, family=family, random_seed=seed)[0]
        data["y"] = np.roll(data["y"], null == "zero")
        p_values.append(
            bfd.FGAM("y ~ af(x, k=5)", data, family).fit("map", 4, 1).test("x", null).p_value
        )
    assert kstest(p_values, "uniform").pvalue > 0.01


def test_a_bad_fit_says_so_everywhere(tmp_path):
    with pytest.warns(bfd.FitWarning, match="Draw more samples"):
        fit = bfd.FGAM("y ~ lf(x)", FRAME).fit(draws=30, chains=2, random_seed=0)
    fit.report(tmp_path / "report.html")
    assert "ess" in fit.summary()["warning"].iloc[0]
    assert "WARNING" in repr(fit)
    assert "do not trust" in fit._repr_html_()
    assert "do not trust" in (tmp_path / "report.html").read_text()


def test_divergences_are_reported():
    model = bfd.FGAM("y ~ lf(x) + (1 | site)", FRAME.assign(y=FRAME["y"] > 0), "bernoulli")
    with pytest.warns(bfd.FitWarning, match=r"There were \d+ divergences"):
        model.fit(draws=100, chains=2, random_seed=0, target_accept=0.01)


def test_too_small_a_basis_is_noticed():
    x = np.linspace(0, 1, 300)
    data = {"x": x, "y": np.sin(25 * x) + np.random.default_rng(0).normal(0, 0.1, 300)}
    with pytest.warns(bfd.FitWarning, match="Raise k"):
        quick(bfd.FGAM("y ~ s(x, k=10)", data))
    assert quick(bfd.FGAM("y ~ s(x, k=50)", data)).diagnose(loo=False).ok


def test_a_poor_gaussian_approximation_is_noticed(meat):
    with pytest.warns(bfd.FitWarning, match="method='sample'"):
        quick(bfd.FGAM("y ~ lf(absorbance)", meat.assign(y=meat["fat"] > 20), "bernoulli"))


def test_arviz_works_on_idata(linear):
    az = arviz()
    assert {"Intercept", "sigma", "tau[x]"} <= set(az.summary(linear.idata).index)
    az.plot_trace(linear.idata)
    (az.plot_ppc if az.__version__ < "1" else az.plot_ppc_dist)(
        linear.idata, **{"num_pp_samples": 5} if az.__version__ < "1" else {}
    )
    table = az.compare({"with": linear.idata, "without": quick(bfd.FGAM("y ~ age", FRAME)).idata})
    assert table.index[0] == "with"


def test_overdispersed_counts_are_noticed():
    rng = np.random.default_rng(0)
    assert (
        quick(bfd.FGAM("y ~ lf(x)", FRAME.assign(y=rng.poisson(5, 150)), "poisson"))
        .diagnose(False)
        .ok
    )
    with pytest.warns(bfd.FitWarning, match="times the variance"):
        quick(
            bfd.FGAM("y ~ lf(x)", FRAME.assign(y=rng.negative_binomial(3, 3 / 8, 150)), "poisson")
        )
