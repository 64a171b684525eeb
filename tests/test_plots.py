import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from fixtures.make_fixtures import models, table
from helpers import quick, wide

import bayesfd as bfd

FRAME = wide()


@pytest.fixture(scope="module")
def fit():
    return quick(bfd.FGAM("ill ~ s(age) + af(x)", FRAME.assign(ill=FRAME["y"] > 0), "bernoulli"))


@pytest.mark.parametrize(
    ("name", "options", "x_label"),
    [
        ("age", {}, "age"),
        ("age", {"kind": "curvature"}, "age"),
        ("age", {"kind": "z"}, "age"),
        ("x", {"subjects": FRAME[:2]}, "t"),
        ("x", {"kind": "z"}, "t"),
        ("x", {"kind": "curvature"}, "t"),
        ("x", {"kind": "slices"}, "x"),
        ("x", {"kind": "slices", "at": {"x": [-1, 1]}}, "t"),
        ("x", {"at": {"t": 5}}, "x"),
        (None, {"kind": "ppc"}, "ill"),
        (None, {"kind": "loo_pit"}, "LOO-PIT of ill"),
        ("roc", {}, "false positive rate"),
    ],
)
def test_plots_take_and_return_labelled_axes(fit, name, options, x_label):
    ax = plt.subplots()[1]
    assert fit.plot(name, ax=ax, **options) is ax
    assert ax.get_xlabel() == x_label
    assert ax.has_data()


def test_a_plot_draws_the_band_and_the_subjects(fit):
    assert fit.plot("age").lines[0].get_ydata() == pytest.approx(fit.band("age")["estimate"].values)
    assert fit.plot("x", subjects=FRAME[3:4]).lines[0].get_ydata()[4] == FRAME["x_5"][3]
    assert len(fit.plot()) == 2


def test_the_roc_area_is_scikit_learns(fit):
    from sklearn.metrics import roc_auc_score

    area = roc_auc_score(FRAME["y"] > 0, bfd._posterior.loo.held_out_checks(fit._posterior, 0)[0])
    assert f"{area:.3f}" in fit.plot("roc").lines[0].get_label()
    assert area < roc_auc_score(FRAME["y"] > 0, fit.predict()["estimate"])


@pytest.mark.parametrize(
    "name", ["famm_terms", "gfera", "gfera_functional", "single_index_basis", "fgsca_composite"]
)
def test_every_method_writes_a_self_contained_report(name, tmp_path):
    fit = models(table())[name].fit("map", 50, 2, 3)
    if name != "fgsca_composite":
        fit.loo(max_refits=0)  # which the report then uses
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(word in page for word in ("Diagnostics", "seed 3", "nutpie", "rows"))
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert ("Path diagram" in page) == (name not in ("single_index_basis", "famm_terms"))


def test_labels_stay_text(tmp_path):
    label = "<script>alert(1)</script>$\\x$"
    frame = FRAME.assign(sex=np.where(FRAME["sex"] == "m", "z" + label, "f")).rename(
        columns={"age": label}
    )
    fit = quick(bfd.FGAM(f"y ~ sex + s(`{label}`)", frame))
    fit.report(tmp_path / "report.html")
    for page in (
        (tmp_path / "report.html").read_text(),
        fit._repr_html_(),
        fit.model._repr_html_(),
    ):
        assert "<script>" not in page
        assert "&lt;script&gt;" in page
