"""Rows that are not independent: by a grouping, by shared curves, or by their order."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from bayesfd._data.columns import as_times, time_kind
from bayesfd._data.table import Table
from bayesfd._methods.checks.linear_fit import LinearFit, spelt, without_levels
from bayesfd._posterior.variance import leading_scores, share_p_value
from bayesfd._results import Finding
from bayesfd._support.arrays import Array
from bayesfd._terms.curve_term import CurveTerm
from bayesfd._terms.fpc import ScoreTerm
from bayesfd._terms.groups import Grouping
from bayesfd._terms.series import Series

_FEWEST_GROUPS, _MOST_COLUMNS = 5, 50
_INFLATION = 1.3  # of a variance, above which a 95% interval covers under 91%
_ID = re.compile(
    r"(^|[^a-z])id([^a-z]|$)|subj|person|patient|particip|animal|mouse|site|cent(er|re)|batch|"
    r"clust|group|family|school|plate|session|sample",
    re.IGNORECASE,
)
_TIME = re.compile(r"(^|[^a-z])(date|day|week|month|year|time|visit|trial)", re.IGNORECASE)
_TOO_NARROW = "Bands are too narrow and tests too bold"


def dependence(fit: LinearFit) -> list[Finding]:
    """The first that is found, for it would show in the others too."""
    return left_out_groups(fit) or list(filter(None, [_order(fit)]))


def left_out_groups(fit: LinearFit) -> list[Finding]:
    checks = _left_out_grouping, _shared_curves, _left_out_slope
    return next(([finding] for check in checks if (finding := check(fit))), [])


def _anova(values: Array, codes: Array) -> tuple[float, float, float]:
    """The p-value, the correlation within groups, and how it inflates the variance of a mean."""
    counts, centred = np.bincount(codes), values - values.mean()
    groups, rows = np.count_nonzero(counts), len(codes)
    share = (np.bincount(codes, centred) ** 2 / np.maximum(counts, 1)).sum() / (
        centred @ centred + 1e-300
    )
    if not _FEWEST_GROUPS <= groups <= rows - 4:
        return 1.0, 0.0, 1.0
    share, size = min(share, 1 - 1e-12), counts @ counts / rows
    ratio = share / (groups - 1) / ((1 - share) / (rows - groups))
    correlation = (ratio - 1) / (ratio - 1 + (rows - size) / (groups - 1))
    p_value = share_p_value(share, rows, int(groups) - 1)
    return p_value, float(correlation), float(1 + (size - 1) * correlation)


def _columns(table: Table) -> Iterator[tuple[str, pd.Series]]:
    """Those that hold no fractions, as the points of curves do."""
    frame = table.frame
    is_float = np.array([dtype.kind == "f" for dtype in frame.dtypes], bool)
    some = frame.iloc[:: -(-len(frame) // 20)].iloc[:, np.flatnonzero(is_float)]
    is_float[is_float] = (some.to_numpy(float, na_value=0) % 1 != 0).any(axis=0)
    names = [*filter(None, frame.index.names), *frame.columns[~is_float]]
    names = [name for name in names if isinstance(name, str)]
    for name in sorted(names, key=lambda name: not _ID.search(name))[:_MOST_COLUMNS]:
        yield name, table.column(name)


def _predictors(fit: LinearFit) -> Array:
    """The covariates, and the main ways in which each other term varies."""
    (_, _, plain), *others = fit.terms()
    columns = np.hstack([plain, *(leading_scores(part, 2) for *_, part in others if part.size)])
    return columns[:, columns.std(axis=0) > 1e-9]


def _is_grouping(name: str, column: pd.Series, codes: Array, fit: LinearFit) -> bool:
    """Whole numbers may as well be a measurement, which does no harm by being left out."""
    if column.dtype.kind not in "iuf" or _ID.search(name):
        return True
    counts, runs = np.bincount(codes), 1 + np.count_nonzero(np.diff(codes))
    if np.ptp(counts) <= 1 or runs == len(counts):
        return True
    own = column.to_numpy(float, na_value=0)  # as a covariate, it is constant within its own values
    others = (x for x in _predictors(fit).T if abs(np.corrcoef(x, own)[0, 1]) < 0.999)
    return any(_anova(x, codes)[1] > 0.5 for x in others) and counts.mean() < 10


def _left_out_grouping(fit: LinearFit) -> Finding | None:
    used = {grouping.name for grouping in fit.design.groupings} | {fit.name}
    nested = [
        (codes, fit.mode.at.theta[at.start - fit.design.size :][: len(grouping.levels)])
        for grouping, codes, at in zip(
            fit.design.groupings, fit.inputs.codes, fit.design.slices()[len(fit.design.terms) :]
        )
        if isinstance(grouping, Grouping)
    ]
    found = []
    for name, column in _columns(fit.table):
        try:
            codes = pd.factorize(column, use_na_sentinel=False)[0]
        except TypeError:  # cells that are lists, say
            continue
        if name in used or not _FEWEST_GROUPS <= codes.max() + 1 <= 0.9 * len(codes):
            continue
        result = _anova(fit.errors, codes)
        for inner, effects in nested:  # whose effects would have taken up an outer grouping's
            outer = np.zeros(len(effects), int)
            outer[inner] = codes
            if (outer[inner] == codes).all():
                result = _anova(effects, outer)
        found.append((result, name, column, codes))
    for (p_value, correlation, inflation), name, column, codes in sorted(found, key=lambda f: f[0]):
        is_clear = p_value < fit.level / len(found) and inflation > _INFLATION
        if is_clear and _is_grouping(name, column, codes, fit) and not _is_outcome(fit, codes):
            return Finding(
                "grouping",
                correlation > fit.slight,
                f"Rows with the same '{name}' are alike: the residuals of '{fit.name}' correlate "
                f"at {correlation:.2f} within it.",
                f"{_TOO_NARROW}: add + (1 | {spelt(name)}) to the formula.",
            )
    return None


def _is_outcome(fit: LinearFit, codes: Array) -> bool:
    """Whether a few groups are the response again, cut into classes; or tell who had the event."""
    if (sides := fit.glm.response.censoring) is not None and _anova(1.0 * sides, codes)[1] > 0.9:
        return True
    bounds = (
        pd.Series(fit.glm.response.values).groupby(codes).agg(["min", "max"]).sort_values("min")
    )
    return (len(bounds) <= 10 or sides is not None) and bool(
        (bounds["min"].to_numpy()[1:] >= bounds["max"].to_numpy()[:-1]).all()
    )


def _shared_curves(fit: LinearFit) -> Finding | None:
    for term, _, columns in fit.terms():
        if isinstance(getattr(term, "term", term), CurveTerm | ScoreTerm):
            key = columns @ np.cos(np.arange(columns.shape[1]))
            codes = np.unique((key / key.std()).round(9), return_inverse=True)[1]
            p_value, correlation, inflation = _anova(fit.errors, codes)
            if p_value < fit.level and inflation > _INFLATION:
                return Finding(
                    "grouping",
                    True,
                    f"The {len(codes)} rows share {codes.max() + 1} curves of '{term.name}', and "
                    f"the residuals of rows with one curve correlate at {correlation:.2f}.",
                    f"{_TOO_NARROW}: make a column that names each curve, and add + (1 | that).",
                )
    return None


def _left_out_slope(fit: LinearFit) -> Finding | None:
    """Each group's own slope of the residuals, squared, against what chance gives."""
    (covariates, _, columns), weights, found = fit.terms()[0], fit.residuals.weights, []
    pairs = [p for p in zip(fit.design.groupings, fit.inputs.codes) if isinstance(p[0], Grouping)]
    for grouping, codes in pairs:
        known = {label for g, _ in pairs if g.name == grouping.name for label in g.effects_labels}  # type: ignore[attr-defined]
        for label, z in zip(covariates.coefficient_labels(), columns.T):
            if label in known or label == "Intercept":
                continue
            means = np.bincount(codes, weights * z) / (np.bincount(codes, weights) + 1e-300)
            within = (z - means[codes]) * np.sqrt(weights)
            sizes, noise = (
                np.bincount(codes, within**2),
                np.bincount(codes, (within * fit.errors) ** 2),
            )
            varies = sizes > 1e-9 * weights.mean()
            groups, rest = varies.sum() - 1, len(z) - 2 * len(sizes)
            if groups < 3 or rest < 10:
                continue
            explained = (np.bincount(codes, within * fit.errors)[varies] ** 2 / sizes[varies]).sum()
            sums = np.bincount(codes, np.sqrt(weights) * fit.errors)
            total = (
                fit.errors @ fit.errors - (sums**2 / (np.bincount(codes, weights) + 1e-300)).sum()
            )
            left = max(total - explained, 1e-9) / (len(z) - len(sizes) - groups)
            # Rows of large variance at extreme z would pass for slopes.
            left *= max(1.0, noise.sum() / sizes.sum() / (fit.errors**2).mean() / 1.5)
            ratio = explained / groups / left
            found.append((special.fdtrc(groups, rest, ratio), ratio, grouping.name, label))
    if not found or (best := min(found))[0] > fit.level / len(found) or best[1] < 1.5:
        return None
    _, ratio, name, label = best
    variable = without_levels(label)
    return Finding(
        "slopes",
        True,
        f"The effect of '{variable}' on '{fit.name}' differs between the groups of '{name}', "
        f"{ratio:.1f} times as much as chance gives.",
        f"Its interval is too narrow: write (1 + {variable} | {name}).",
    )


def _order(fit: LinearFit) -> Finding | None:
    if any(isinstance(grouping, Series) for grouping in fit.design.groupings):
        return None
    name = fit.design.groupings[-1].name if fit.design.groupings else ""
    codes = fit.inputs.codes[-1] if name else np.zeros(len(fit.errors), int)
    orders = {"": np.argsort(codes, kind="stable")}
    response = fit.glm.response
    outcomes = [response.values, *[response.censoring] * response.is_survival]
    # Beside survival times, other times and dates are mostly outcomes too.
    for key, column in [] if response.is_survival else _columns(fit.table):
        is_time = column.dtype.kind in "mM" or (_TIME.search(key) and column.dtype.kind in "iuf")
        if (is_time or (_TIME.search(key) and time_kind(column))) and column.notna().all():
            orders[key] = np.lexsort((as_times(column, key)[0], codes))
    errors, found = _less_misfit(fit), []
    for key, order in orders.items():
        is_next = np.diff(codes[order]) == 0
        if is_next.sum() < 20 or any(_is_sorted(np.asarray(y)[order]) for y in outcomes):
            continue
        products = (errors[order[1:]] * errors[order[:-1]])[is_next]
        correlation = products.mean() / errors.var()
        z = products.sum() / np.sqrt(max(products @ products, len(products) * errors.var() ** 2))
        if special.ndtr(-z) < fit.level / len(orders) and correlation > 0.2:
            found.append((round(correlation, 6), key))
    if not found:
        return None
    correlation, key = max(found)
    arguments = ", ".join([spelt(key)] * bool(key) + [f"gr={name}"] * bool(name))
    return Finding(
        "order",
        True,
        f"The residuals of '{fit.name}' correlate at {correlation:.2f} between neighbours "
        + (f"in '{key}'." if key else "in the order of the rows."),
        f"{_TOO_NARROW}: add + ar({arguments}) to the formula or, if the rows come in batches, "
        "(1 | batch).",
    )


def _less_misfit(fit: LinearFit) -> Array:
    """Less a curve in the fit, which rows of like response would share."""
    eta = fit.residuals.eta
    powers = np.vander(np.clip((eta - eta.mean()) / (eta.std() + 1e-300), -3, 3), 4)
    return fit.errors - powers @ np.linalg.lstsq(powers, fit.errors)[0]


def _is_sorted(y: Array) -> bool:
    """Whether the rows were put in order of the response, wholly or in a few batches."""
    steps = np.sign(np.diff(y))
    return bool(
        min((steps > 0).mean(), (steps < 0).mean()) < 0.25 * (steps != 0).mean()
        or (steps != 0).sum() <= 5
    )
