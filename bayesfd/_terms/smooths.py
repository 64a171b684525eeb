"""The penalised terms: af, lf and s."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesfd._data.table import RANGE_SLACK, Table
from bayesfd._formula.options import BASIS_OPTIONS, CURVE_OPTIONS, Options, positive
from bayesfd._formula.parser import Call
from bayesfd._preparation.cdf import PointwiseCdf
from bayesfd._preparation.identification import explain
from bayesfd._preparation.prepare import Preparation
from bayesfd._preparation.visibility import Visibility
from bayesfd._priors.confounding import mimicking_directions
from bayesfd._priors.gaussian import GaussianPrior, PriorContext, Scale
from bayesfd._priors.random_walk import Margin, RandomWalk
from bayesfd._results import Axis, Finding, Function
from bayesfd._splines.basis import Basis
from bayesfd._splines.quadrature import trapezoid_weights
from bayesfd._support import limits
from bayesfd._support.arrays import Array, blocks
from bayesfd._support.errors import DataError, FormulaError, listed, one_of
from bayesfd._support.storage import stored
from bayesfd._terms.refinement import Refinement
from bayesfd._terms.term import Term

_EXAMPLES = 10
_LARGEST_CURVE, _LARGEST_SCALAR = 160, 80
_LARGEST_SURFACE = 400
_PEAK = 10.0  # its height over the typical distance from the median
_UNSEEN_WIDTH = 10.0
_TRANSFORMS = {
    "none": "raw",
    "smooth": "smooth_cdf",
    "smoothed_cdf": "smooth_cdf",
    "cdf": "smooth_cdf",
}


@dataclass(frozen=True)
class Smooth(Term):
    name: str
    text: str
    basis: Basis
    walk: RandomWalk
    roughness: str

    @property
    def size(self) -> int:
        return self.walk.size

    def prior(self, context: PriorContext) -> GaussianPrior:
        return self.walk.prior(context, self.name)

    def beside(self, columns: Array, covariates: Array) -> tuple[Self, Array]:
        directions = mimicking_directions(self.walk, columns, covariates)
        if not directions.size:
            return self, columns
        guided = replace(self, walk=self.walk.with_guides(directions))
        return guided, np.hstack([columns, columns @ directions])

    def describe(self) -> str:
        period = f" of period {self.basis.span:g}" * (self.basis.kind != "bspline")
        return f"{self.basis.size} {self.basis.kind} functions{period}, {self.roughness}"

    def _peak_findings(self, theta: Array) -> list[Finding]:
        """One roughness for the whole domain clips a sharp feature that stands on flat ground."""
        profile = self.walk.profiles.get("t")
        if not profile or profile.is_local or self.basis.kind != "bspline" or self.basis.size < 20:
            return []
        draws = self.walk.coefficients(theta[1:200])
        heights = np.abs((mean := draws.mean(axis=0)) - np.median(mean))
        if heights.max() < max(_PEAK * np.median(heights), 4 * np.median(draws.std(axis=0))):
            return []
        message = f"'{self.name}' has a sharp feature on flat ground."
        advice = "Its band may clip the top: adaptive=True suits such shapes."
        return [Finding("peaks", False, message, advice)]

    def alternative(self, name: str, null: str) -> Array | None:
        if name not in (self.name, self.text):
            return None
        variances = self.walk.typical_variances()
        return variances if null == "zero" else variances * self._nonlinear()

    def _nonlinear(self) -> Array:
        raise FormulaError(f"{self.text} is linear already. null='linear' is for af() and s().")

    def _beyond_line(self, axis: str, basis: Basis, free_columns: int) -> Array:
        """The coefficients that bend the term along `axis`."""
        rough = (self.walk.eigenvalues[axis] > 0) | self.walk.is_guide
        if basis.kind != "bspline" or (~rough).sum() != free_columns:
            raise FormulaError(f"Testing {self.text} for linearity needs B-splines and order=2.")
        return rough


def _roughness(options: Options, axes: str = "t") -> str:
    if options.penalty == "curvature":
        return "curvature penalty"
    kinds = {axis: options.walk_kind(axis) for axis in axes}
    if set(kinds.values()) == {"cutoff"}:
        return "random walk of learnt roughness"
    orders = ("learnt" if kinds[axis] == "cutoff" else str(options.order(axis)) for axis in axes)
    return (
        "locally adaptive " * (kinds["t"] == "local") + f"random walk of order {' × '.join(orders)}"
    )


def _finer(basis: Basis, points: Array, factor: int = 4) -> Array:
    """At the points, waves of up to `factor` times the frequency that the basis can hold."""
    finer, waves = basis.finer_waves(min(factor * basis.size, basis.size + 120))
    return finer(points) @ waves


@stored("s")
@dataclass(frozen=True)
class ScalarSmooth(Smooth):
    """A smooth function of one number, with mean zero over the training rows."""

    variable: str

    @classmethod
    def learn(cls, call: Call, name: str, table: Table) -> tuple[Term, Array]:
        options = call.checked(name, BASIS_OPTIONS)
        return cls.of(table.numbers(call.variable), options, call.variable)

    @classmethod
    def of(cls, x: Array, options: Options, variable: str) -> tuple[ScalarSmooth, Array]:
        if len(np.unique(x)) < 3:
            raise DataError(
                f"{options.where} needs 3 or more distinct values; use '{variable}' alone."
            )
        basis = options.basis(x.min(), x.max(), 10)
        raw = basis(x)
        walk = RandomWalk.learn(raw, [Margin.of(options, basis).without_constant()], options.where)
        self = cls(options.name, options.where, basis, walk, _roughness(options), variable)
        return self, walk.design(raw)

    def design(self, table: Table) -> Array:
        return self.design_at(table.numbers(self.variable), table)

    def design_at(self, x: Array, table: Table) -> Array:
        slack = RANGE_SLACK * self.basis.span
        outside = (x < self.basis.lower - slack) | (x > self.basis.upper + slack)
        if outside.any() and self.basis.kind == "bspline":
            table.note(
                f"'{self.variable}' leaves the range seen in training ({self.basis.lower:.4g} to "
                f"{self.basis.upper:.4g}) in rows {listed(table.index[outside])}: extrapolated."
            )
        return self.walk.design(self.basis(x))

    def functions(self, theta: Array) -> dict[str, Function]:
        def evaluate(points: list[Array], orders: list[int]) -> Array:
            centre = 0 if orders[0] else self.walk.centre
            return self.walk.coefficients(theta) @ (self.basis(points[0], orders[0]) - centre).T

        axis = Axis.of(self.variable, np.array([self.basis.lower, self.basis.upper]))
        label = f"effect of {self.variable}"
        return {
            self.name: Function(label, {"t": axis}, evaluate, aliases=(self.text,), extends=True)
        }

    def refinements(self) -> list[Refinement]:
        return [self.refinement(lambda table: table.numbers(self.variable))]

    def findings(self, theta: Array) -> list[Finding]:
        return self._peak_findings(theta)

    def refinement(self, read: Callable[[Table], Array]) -> Refinement:
        return Refinement(
            self.name, "t", self.basis.size, _LARGEST_SCALAR, lambda t: _finer(self.basis, read(t))
        )

    def _nonlinear(self) -> Array:
        return self._beyond_line("t", self.basis, 1)


@dataclass(frozen=True)
class CurveTerm(Smooth):
    """A term of a set of curves. `lowest` and `highest` are the training curves' envelope."""

    preparation: Preparation
    lowest: Array
    highest: Array
    visibility: Visibility | None  # None in fits of format 1

    def _raw(self, values: Array) -> Array:
        raise NotImplementedError

    def prior(self, context: PriorContext) -> GaussianPrior:
        return self.walk_prior(context)

    def walk_prior(
        self, context: PriorContext, shared: bool = False, free_scale: Scale | None = None
    ) -> GaussianPrior:
        """Curves are collinear, so rough parts far larger than the response may cancel: τ's prior
        is wide. It is widest where the curves show little, for there it sets the band."""
        width = context.width
        if self.visibility and self.visibility.resolves(self.t_axis(25).points).mean() < 0.5:
            width = max(width, _UNSEEN_WIDTH)
        if not self.walk.centre.any():  # the term carries the response's level too
            context = replace(context, scale=context.scale + abs(context.centre))
        return self.walk.prior(context, self.name, shared, free_scale, width)

    def _is_unusual(self, values: Array) -> Array:
        lower, upper = self.lowest.min(), self.highest.max()
        # At any one t the envelope is narrower, and chance has more places to pass it.
        slack, local = RANGE_SLACK * (upper - lower), self.highest - self.lowest
        local = np.maximum(local, 0.02 * (upper - lower))
        floor = np.maximum(lower - slack, self.lowest - local)
        ceiling = np.minimum(upper + slack, self.highest + local)
        outside = ((values < floor) | (values > ceiling)).any(axis=1)
        return outside | self.visibility.is_novel(values) if self.visibility else outside

    def design(self, table: Table) -> Array:
        raw, outside = np.empty((len(table), len(self.walk.centre))), np.empty(len(table), bool)
        for rows, values in self.preparation.blocks(table):
            raw[rows], outside[rows] = self._raw(values), self._is_unusual(values)
        if outside.any():
            table.note(
                f"'{self.preparation.label}' leaves the range seen in training in {outside.sum()} "
                f"of {len(table)} curves (rows {listed(table.index[outside])}): extrapolated."
            )
        return self.walk.design(raw)

    def contribution(self, theta: Array, curve: Array) -> Function:
        """What one prepared curve adds to the linear predictor at each t."""
        raise NotImplementedError

    def t_axis(self, most: int = 500) -> Axis:
        return Axis.of(self.preparation.t_name, self.preparation.grid, most)


def _weighted(basis: Basis, grid: Array) -> Array:
    return basis(grid) * trapezoid_weights(grid)[:, None]


@stored("lf")
@dataclass(frozen=True)
class LinearFunctional(CurveTerm):
    """∫ β(t) (X(t) − mean curve) dt."""

    @classmethod
    def learn(cls, call: Call, name: str, table: Table) -> tuple[LinearFunctional, Array]:
        options = call.checked(name, CURVE_OPTIONS)
        basis = options.basis(*table.curves(call.variable).domain, 20)
        preparation, sample = Preparation.learn(table, call.variable, options.derivative)
        weighted, raw = _weighted(basis, preparation.grid), np.empty((len(table), basis.size))
        lowest, highest = sample.min(axis=0), sample.max(axis=0)
        for rows, values in preparation.training_blocks(table, sample):
            raw[rows] = values @ weighted
            lowest, highest = np.minimum(lowest, values.min(0)), np.maximum(highest, values.max(0))
        visibility, margin = Visibility.learn(sample, preparation.grid), Margin.of(options, basis)
        if not call.centred:  # the level is then what carries the response's mean
            visibility = replace(visibility, constant_integral=False)
        is_free = visibility.constant_integral
        margins = [margin.about_mean(basis) if is_free else margin]
        walk = RandomWalk.learn(raw, margins, call.text, centred=call.centred, pin_first=is_free)
        envelope = lowest, highest, visibility
        self = cls(name, call.text, basis, walk, _roughness(options), preparation, *envelope)
        return self, walk.design(raw)

    def _raw(self, values: Array) -> Array:
        return values @ _weighted(self.basis, self.preparation.grid)

    def functions(self, theta: Array) -> dict[str, Function]:
        label = f"coefficient of {self.preparation.label}"
        return {self.name: self.function(theta, label, self.text)}

    def function(self, theta: Array, label: str, alias: str) -> Function:
        coefficients, visibility = self.walk.coefficients(theta), self.visibility
        function = Function.spline(label, self.t_axis(), self.basis, coefficients, (alias,))
        if visibility is None:
            return function
        return replace(
            function,
            identified=lambda t, order: visibility.identifies(t, order, self._floor(theta)),
        )

    def _floor(self, theta: Array) -> float:
        assert self.visibility is not None
        return self.visibility.floor(
            self.walk.coefficients(theta[1:200]) @ self.basis(self.preparation.grid).T
        )

    def findings(self, theta: Array) -> list[Finding]:
        unseen = explain(self.name, self.visibility, self._floor(theta)) if self.visibility else []
        return unseen + self._peak_findings(theta)

    def refinements(self) -> list[Refinement]:
        grid = self.preparation.grid

        def omitted(table: Table) -> Array:
            waves = _finer(self.basis, grid) * trapezoid_weights(grid)[:, None]
            return self.preparation.apply(table) @ waves

        largest = min(_LARGEST_CURVE, len(grid))
        # Curves blur β, so its band needs room for more detail than the data resolve.
        return [Refinement(self.name, "t", self.basis.size, largest, omitted, room=1 / 3)]

    def contribution(self, theta: Array, curve: Array) -> Function:
        def evaluate(points: list[Array], orders: list[int]) -> Array:
            x = np.interp(points[0], self.preparation.grid, curve)
            return self.walk.coefficients(theta) @ self.basis(points[0]).T * x

        return Function(self.name, {"t": self.t_axis()}, evaluate)


@stored("af")
@dataclass(frozen=True)
class Surface(CurveTerm):
    """∫ F(X(t), t) dt.

    The data say nothing about a function of t alone, so F is reported with the (smoothed) mean
    of F(X(t), t) over the training curves taken off at every t. That implies the paper's
    constraint, Σ ∫ F(X(t), t) dt = 0.
    """

    x_basis: Basis
    cdf: PointwiseCdf | None
    occupancy: Array  # (grid points, x functions): the mean of each x function at each t
    examples: Array

    @classmethod
    def learn(cls, call: Call, name: str, table: Table) -> tuple[Surface, Array]:
        options = call.checked(name, (*CURVE_OPTIONS, "transform", "bandwidth"), "xt")
        basis = options.basis(*table.curves(call.variable).domain, 10)
        x_basis = options.basis(0, 1, 7, "x")
        limits.check_coefficients(basis.size * x_basis.size, call.text)
        limits.check_memory(len(table) * basis.size * x_basis.size, call.text, "Use a smaller k.")
        preparation, sample = Preparation.learn(table, call.variable, options.derivative)
        cdf = _learn_cdf(options, sample)
        lowest, highest = sample.min(axis=0), sample.max(axis=0)
        for _, values in preparation.training_blocks(table, sample):
            lowest, highest = np.minimum(lowest, values.min(0)), np.maximum(highest, values.max(0))
        if cdf is None:
            x_basis = options.basis(lowest.min(), highest.max(), 7, "x")
        weighted = _weighted(basis, preparation.grid)
        raw = np.empty((len(table), x_basis.size * basis.size))
        occupancy = np.zeros((len(preparation.grid), x_basis.size))
        for rows, values in preparation.training_blocks(table, sample):
            raw[rows] = _integrals(cdf(values) if cdf else values, x_basis, weighted, occupancy)
        margins = [Margin.of(options, x_basis, "x").without_constant(), Margin.of(options, basis)]
        # The part of F that is linear in x is an lf term, and as hard to see.
        visibility = None if cdf else Visibility.learn(sample, preparation.grid)
        is_free = bool(visibility and visibility.constant_integral)
        walk = RandomWalk.learn(raw, margins, call.text, pin_first=is_free)
        shown = np.argsort(sample.mean(axis=1))[
            np.linspace(0, len(sample) - 1, _EXAMPLES).astype(int)
        ]
        self = cls(
            name, call.text, basis, walk, _roughness(options, "xt"), preparation, lowest, highest,
            visibility, x_basis, cdf, occupancy / len(table), sample[np.unique(shown)],
        )  # fmt: skip
        return self, walk.design(raw)

    def describe(self) -> str:
        return f"{self.x_basis.size} × {super().describe()}"

    def transformed(self, values: Array) -> Array:
        return self.cdf(values) if self.cdf else values

    def _raw(self, values: Array) -> Array:
        weighted = _weighted(self.basis, self.preparation.grid)
        return _integrals(self.transformed(values), self.x_basis, weighted)

    def _centred(self, theta: Array) -> Array:
        """(draws, x, t) coefficients of F."""
        grid, shape = self.preparation.grid, (self.x_basis.size, self.basis.size)
        along_t, root = self.basis(grid), np.sqrt(trapezoid_weights(grid))[:, None]
        means = (self.occupancy[:, :, None] * along_t[:, None]).reshape(len(grid), -1)
        smoothed = np.linalg.lstsq(root * along_t, root * means, rcond=1e-10)[0]
        # The x functions sum to 1, so a function of t is taken off every row of coefficients.
        mapping = self.walk.mapping - np.tile(smoothed @ self.walk.mapping, (shape[0], 1))
        return (theta @ mapping.T).reshape(len(theta), *shape)

    def functions(self, theta: Array) -> dict[str, Function]:
        coefficients, grid = self._centred(theta), self.preparation.grid
        lowest, highest = self.transformed(np.array([self.lowest, self.highest]))

        def evaluate(points: list[Array], orders: list[int]) -> Array:
            along_x = self.x_basis(points[0], orders[0]) @ coefficients
            along_t = self.basis(points[1], orders[1])
            values = along_x.reshape(-1, self.basis.size) @ along_t.T
            return values.reshape(len(theta), len(points[0]), len(points[1]))

        bounds = self.x_basis.lower, self.x_basis.upper
        x_label = self.preparation.label + (" (quantile)" if self.cdf else "")
        function = Function(
            f"effect of {self.preparation.variable}",
            {"x": Axis(x_label, np.linspace(*bounds, 40), bounds), "t": self.t_axis(100)},
            evaluate,
            lambda t: (np.interp(t, grid, lowest), np.interp(t, grid, highest)),
            (grid, self.transformed(self.examples)),
            (self.text,),
            identified=self.visibility.identifies if self.visibility else None,
        )
        return {self.name: function}

    def findings(self, theta: Array) -> list[Finding]:
        return explain(self.name, self.visibility, 0.0) if self.visibility else []

    def refinements(self) -> list[Refinement]:
        grid = self.preparation.grid

        def along_x(table: Table) -> Array:
            finer, waves = self.x_basis.finer_waves(2 * self.x_basis.size)
            values = self.transformed(self.preparation.apply(table))
            raw = _integrals(values, finer, _weighted(self.basis, grid))
            return (waves.T @ raw.reshape(len(raw), finer.size, -1)).reshape(len(raw), -1)

        def along_t(table: Table) -> Array:
            waves = _finer(self.basis, grid, 3) * trapezoid_weights(grid)[:, None]
            coarse = replace(self.x_basis, size=4)
            return _integrals(self.transformed(self.preparation.apply(table)), coarse, waves)

        across, along = self.x_basis.size, self.basis.size
        most_along = min(_LARGEST_SURFACE // across, len(grid))
        return [
            Refinement(self.name, "x", across, _LARGEST_SURFACE // along, along_x, True),
            Refinement(self.name, "t", along, most_along, along_t, True),
        ]

    def contribution(self, theta: Array, curve: Array) -> Function:
        def evaluate(points: list[Array], orders: list[int]) -> Array:
            x = np.interp(points[0], self.preparation.grid, self.transformed(curve[None])[0])
            products = self.x_basis(x)[:, :, None] * self.basis(points[0])[:, None]
            return self._centred(theta).reshape(len(theta), -1) @ products.reshape(len(x), -1).T

        return Function(self.name, {"t": self.t_axis()}, evaluate)

    def _nonlinear(self) -> Array:
        return self._beyond_line("x", self.x_basis, self.basis.size)


def _learn_cdf(options: Options, sample: Array) -> PointwiseCdf | None:
    given: Any = options.get("transform", "raw")
    kind = one_of(_TRANSFORMS.get(str(given), given), ("raw", "ecdf", "smooth_cdf"), "transform")
    bandwidth = options.get("bandwidth")
    if bandwidth is not None and kind != "smooth_cdf":
        raise FormulaError(f"bandwidth in {options.where} needs transform='smooth_cdf'.")
    if kind == "smooth_cdf":
        return PointwiseCdf.smoothed(
            sample, None if bandwidth is None else positive(bandwidth, "bandwidth")
        )
    return PointwiseCdf.empirical(sample) if kind == "ecdf" else None


def _integrals(
    values: Array, x_basis: Basis, weighted: Array, totals: Array | None = None
) -> Array:
    """∫ B_j(X(t)) B_k(t) dt for each curve; Σ B_j(X(t)) over the curves is added to `totals`."""
    result = np.empty((len(values), x_basis.size, weighted.shape[1]))
    # Blocks small enough to stay in the processor's cache.
    for rows in blocks(len(values), 100 * values.shape[1]):
        along_x = x_basis(values[rows])
        result[rows] = along_x.transpose(0, 2, 1) @ weighted
        if totals is not None:
            totals += along_x.sum(axis=0)
    return result.reshape(len(values), -1)
