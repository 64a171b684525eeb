"""The latent path model in PyMC, with the scores integrated out as in `fit`.

The raw points are not kept, so what is observed is all that the model reads of them: for each row
and item, the points' products with the basis, then their sum of squares.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from bayesfd._methods.direction import symbolic_sign
from bayesfd._methods.fgsca.factor_likelihood import LONE_NOISE, FactorLikelihood, Observations
from bayesfd._pymc.scope import Scope
from bayesfd._support.arrays import Array

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

    from bayesfd._methods.fgsca.latent import Latent

_CORE_DIMENSIONS = 2, 2, 1, 2  # of the means, loadings, noise and root


def add(scope: Scope, model: Latent) -> None:
    pt, likelihood = scope.pt, cast(FactorLikelihood, model.problem.likelihood)
    (theta, scales), layout, data = model.prior_variables(scope), likelihood.layout, likelihood.data
    count, split = len(model.sets), layout.mapping.shape[1]
    coefficients = pt.dot(layout.mapping, theta[:split]).reshape((len(model.items), layout.size, 2))
    means, loadings = coefficients[..., 0], coefficients[..., 1]
    arrows = pt.set_subtensor(pt.eye(count)[layout.arrows[0], layout.arrows[1]], -theta[split:])
    sds = pt.sqrt((pt.linalg.inv(arrows) ** 2).sum(axis=0))
    # Unit scores times this are white, so its square is their precision.
    root = arrows * sds[:, None]
    noise = dict(zip(layout.noisy.tolist(), scales))
    sigma = pt.stack(
        [noise.get(number, pt.as_tensor(LONE_NOISE)) for number in range(len(model.items))]
    )
    _name_parameters(scope, model, theta, loadings, sds, sigma)

    def conditional(
        observed: TensorVariable, *parameters: TensorVariable
    ) -> tuple[TensorVariable, ...]:
        """By row: the log density, the scores' mean, and each item's squared residuals there."""
        means, loadings, sigma, root = parameters
        cross, squares = observed[..., :-1], observed[..., -1]

        def form(a: TensorVariable, b: TensorVariable) -> TensorVariable:
            products = (data.gram * a[:, None, :, None] * b[:, None, None, :]).sum(axis=(2, 3))
            return products.T  # (patterns, items)

        squares = squares - 2 * (cross * means).sum(axis=2) + form(means, means)[data.pattern]
        slopes = (cross * loadings).sum(axis=2) - form(means, loadings)[data.pattern]
        energy, score = form(loadings, loadings), pt.dot(slopes / sigma**2, layout.membership)
        sharpness = pt.dot(energy / sigma**2, layout.membership)
        precision = pt.dot(root, root.T) + sharpness[:, :, None] * np.eye(count)
        if len(data.gram[0]) == 1:  # one matrix, which PyTensor handles far faster than a stack
            factor = pt.linalg.cholesky(precision[0], on_error="nan")
            scores = pt.linalg.cho_solve((factor, True), score.T).T
            log_root = pt.log(pt.diag(factor)).sum()
        else:
            factor = pt.linalg.cholesky(precision, on_error="nan")
            scores = (pt.linalg.inv(precision)[data.pattern] * score[:, None]).sum(axis=2)
            log_root = pt.log(pt.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)[data.pattern]
        density = ((scores * score).sum(axis=1) - (squares / sigma**2).sum(axis=1)) / 2
        # The paths have no cycle, so the determinant of `root` is its diagonal's product.
        density += pt.log(pt.diag(root)).sum() - log_root
        density -= pt.dot(
            data.counts.T, pt.log(sigma) + likelihood.log_units + np.log(2 * np.pi) / 2
        )
        fitted = pt.dot(scores, layout.membership.T)
        return density, scores, squares - 2 * fitted * slopes + fitted**2 * energy[data.pattern]

    def draw(*parameters: Array, rng: np.random.Generator, size: object) -> Array:
        means, loadings, sigma, root = map(_core, parameters, _CORE_DIMENSIONS)
        scores = rng.standard_normal((len(data.pattern), count)) @ np.linalg.inv(root)
        fitted = means + (scores @ layout.membership.T)[:, :, None] * loadings
        return _simulated(data, fitted, sigma, rng)

    observed = np.concatenate([data.cross, data.squares[:, :, None]], axis=2).swapaxes(0, 1)
    parameters, item = (
        (means, loadings, sigma, root),
        scope.dim("item", [i.variable for i in model.items]),
    )
    moment = scope.dim("moment", [*map(str, range(layout.size)), "squares"])

    def logp(value: TensorVariable, *given: TensorVariable) -> TensorVariable:
        return conditional(value, *map(_core, given, _CORE_DIMENSIONS))[0]

    # One row's moments are one observation, so the density has the rows for its only axis.
    scope.pm.CustomDist(
        scope.observed_name("joint"), *parameters,
        logp=logp, random=draw,
        signature=f"(i,k),(i,k),(i),(c,c)->(i,{layout.size + 1})", observed=observed,
        dims=(scope.row, item, moment), class_name="OverScores",
    )  # fmt: skip
    _, scores, squares = conditional(pt.as_tensor(observed), *parameters)
    scope.named(
        "scores_z", pt.dot(scores, root), scope.row, scope.dim("component", model.model.names)
    )
    for number, each in enumerate(model.items):
        misfit = squares[:, number].sum() / (2 * sigma[number] ** 2)
        scope.named(
            f"points[{each.variable}]", -misfit - data.counts[number].sum() * pt.log(sigma[number])
        )


def _core(parameter: TensorVariable | Array, ndim: int) -> TensorVariable | Array:
    """Without the axis along which PyMC broadcasts it over the rows."""
    return parameter[(0,) * (parameter.ndim - ndim)]


def _simulated(data: Observations, fitted: Array, sigma: Array, rng: np.random.Generator) -> Array:
    """The moments of new points about (rows, items, basis) coefficients."""
    sizes, axes = np.linalg.eigh(data.gram)
    seen = sizes > 1e-10 * sizes[..., -1:]
    roots = (axes * np.sqrt(sizes * seen)[..., None, :])[:, data.pattern].swapaxes(0, 1)
    seen = seen[:, data.pattern].swapaxes(0, 1)
    coordinates = (fitted[:, :, None] @ roots)[:, :, 0]
    coordinates += sigma[:, None] * rng.standard_normal(fitted.shape) * seen
    rest = sigma**2 * rng.gamma((data.counts.T - seen.sum(axis=2)) / 2, 2)
    return np.dstack(
        [(roots @ coordinates[..., None])[..., 0], (coordinates**2).sum(axis=2) + rest]
    )


def _name_parameters(
    scope: Scope,
    model: Latent,
    theta: TensorVariable,
    loadings: TensorVariable,
    sds: TensorVariable,
    sigma: TensorVariable,
) -> None:
    """Paths, loadings and noise as a fit reports them."""
    pt, layout, names = (
        scope.pt,
        cast(FactorLikelihood, model.problem.likelihood).layout,
        model.model.names,
    )
    reference, sides = model.orientation(model.mode.at.theta)
    flips = (
        symbolic_sign(scope, pt.dot((loadings * reference).sum(axis=1), layout.membership)) * sides
    )
    if edges := model.model.edges:
        causes, effects = layout.arrows[:, : len(edges)]
        raw, signed = theta[layout.mapping.shape[1] :][: len(edges)], sds * flips
        labels = [f"{names[i]}->{names[j]}" for i, j in edges]
        scope.vector("path", raw * signed[causes] / signed[effects], "path_pair", labels)
    columns = {}
    for number, item in enumerate(model.items):
        each, loading = model.sets[item.component], loadings[number] * flips[item.component]
        if number in layout.noisy:
            scope.named(f"sigma[{item.variable}]", sigma[number] * item.scale)
        if each.basis is None:
            columns[item.variable] = loading[0] / pt.sqrt(loading[0] ** 2 + sigma[number] ** 2)
        else:
            values = pt.dot(each.basis(each.grid), loading[: each.basis.size]) * item.scale
            scope.vector(f"loading[{each.name}]", values, f"{each.name}_t", each.grid)
    if columns:
        scope.vector("loading", pt.stack(list(columns.values())), "indicator", list(columns))
