"""The penalised terms: af, lf and s."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfd._base import limits
from bayesfd._base.arrays import Array, blocks
from bayesfd._base.errors import DataError, FormulaError, listed, one_of
from bayesfd._base.storage import stored
from bayesfd._bases.basis import Basis
from bayesfd._bases.quadrature import trapezoid_weights
from bayesfd._data.cdf import PointwiseCdf
from bayesfd._data.prepare import Preparation
from bayesfd._data.table import Table
from bayesfd._terms.formula import Call
from bayesfd._terms.gaussian_prior import GaussianPrior, PriorContext
from bayesfd._terms.options import BASIS_OPTIONS, CURVE_OPTIONS, Options, positive
from bayesfd._terms.random_walk import Margin, RandomWalk
from bayesfd._terms.results import Axis, Function
from bayesfd._terms.term import Term

_EXAMPLES = 10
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

    def describe(self) -> str:
        period = f" of period {self.basis.span:g}" * (self.basis.kind != "bspline")
        return f"{self.basis.size} {self.basis.kind} functions{period}, {self.roughness}"

    def alternative(self, name: str, null: str) -> Array | None:
        if name not in (self.name, self.text):
            return None
        variances = self.walk.typical_variances()
        return variances if null == "zero" else variances * self._nonlinear()

    def _nonlinear(self) -> Array:
        raise FormulaError(f"{self.text} is linear already. null='linear' is for af() and s().")

    def _beyond_line(self, axis: str, basis: Basis, free_columns: int) -> Array:
        """The coefficients that bend the term along `axis`."""
        rough = self.walk.eigenvalues[axis] > 0
        if basis.kind != "bspline" or (~rough).sum() != free_columns:
            raise FormulaError(f"Testing {self.text} for linearity needs B-splines and order=2.")
        return rough


def margin(options: Options, basis: Basis, axis: str = "t") -> Margin:
    values, vectors = basis.diagonal_penalty(options.penalty, options.order(axis))
    return Margin(axis, values, vectors, options.smoothing(axis))


def _roughness(options: Options, axes: str = "t") -> str:
    if options.penalty == "curvature":
        return "curvature penalty"
    return "random walk of order " + " × ".join(str(options.order(axis)) for axis in axes)


@stored("s")
@dataclass(frozen=True)
class ScalarSmooth(Smooth):
    """A smooth function of one number, with mean zero over the training rows."""

    variable: str

    @classmethod
    def learn(cls, call: Call, name: str, table: Table) -> tuple[Term, Array]:
        options = Options(call.options, (*BASIS_OPTIONS, "name"), call.text)
        return cls.of(table.numbers(call.variable), options, name, call.variable)

    @classmethod
    def of(cls, x: Array, options: Options, name: str, variable: str) -> tuple[ScalarSmooth, Array]:
        if len(np.unique(x)) < 3:
            raise DataError(
                f"{options.where} needs 3 or more distinct values; use '{variable}' alone."
            )
        basis = options.basis(x.min(), x.max(), 10)
        raw = basis(x)
        walk = RandomWalk.learn(raw, [margin(options, basis).without_constant()], options.where)
        return cls(name, options.where, basis, walk, _roughness(options), variable), walk.design(
            raw
        )

    def design(self, table: Table) -> Array:
        return self.design_at(table.numbers(self.variable), table)

    def design_at(self, x: Array, table: Table) -> Array:
        slack = 1e-9 * self.basis.span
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

    def _nonlinear(self) -> Array:
        return self._beyond_line("t", self.basis, 1)


@dataclass(frozen=True)
class CurveTerm(Smooth):
    """A term of a set of curves. `lowest` and `highest` are the training curves' envelope."""

    preparation: Preparation
    lowest: Array
    highest: Array

    def _raw(self, values: Array) -> Array:
        raise NotImplementedError

    def design(self, table: Table) -> Array:
        raw, outside = np.empty((len(table), len(self.walk.centre))), np.empty(len(table), bool)
        # At any one t, a new curve passes the envelope with chance 2 / n, which is no news.
        lower, upper = self.lowest.min(), self.highest.max()
        slack, width = 1e-9 * (upper - lower), self.highest - self.lowest
        floor = np.maximum(lower, self.lowest - width / 2) - slack
        ceiling = np.minimum(upper, self.highest + width / 2) + slack
        for rows, values in self.preparation.blocks(table):
            raw[rows], outside[rows] = (
                self._raw(values),
                ((values < floor) | (values > ceiling)).any(1),
            )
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
        options = Options(call.options, (*CURVE_OPTIONS, "name"), call.text)
        basis = options.basis(*table.curves(call.variable).domain, 20)
        preparation, sample = Preparation.learn(table, call.variable, options.derivative)
        weighted, raw = _weighted(basis, preparation.grid), np.empty((len(table), basis.size))
        lowest, highest = sample.min(axis=0), sample.max(axis=0)
        for rows, values in preparation.training_blocks(table, sample):
            raw[rows] = values @ weighted
            lowest, highest = np.minimum(lowest, values.min(0)), np.maximum(highest, values.max(0))
        walk = RandomWalk.learn(raw, [margin(options, basis)], call.text)
        self = cls(name, call.text, basis, walk, _roughness(options), preparation, lowest, highest)
        return self, walk.design(raw)

    def _raw(self, values: Array) -> Array:
        return values @ _weighted(self.basis, self.preparation.grid)

    def functions(self, theta: Array) -> dict[str, Function]:
        label, coefficients = (
            f"coefficient of {self.preparation.label}",
            self.walk.coefficients(theta),
        )
        return {
            self.name: Function.spline(label, self.t_axis(), self.basis, coefficients, (self.text,))
        }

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
        allowed = (*CURVE_OPTIONS, "transform", "bandwidth", "name")
        options = Options(call.options, allowed, call.text, ("x", "t"))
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
        margins = [margin(options, x_basis, "x").without_constant(), margin(options, basis)]
        walk = RandomWalk.learn(raw, margins, call.text)
        shown = np.argsort(sample.mean(axis=1))[
            np.linspace(0, len(sample) - 1, _EXAMPLES).astype(int)
        ]
        self = cls(
            name, call.text, basis, walk, _roughness(options, "xt"), preparation, lowest, highest,
            x_basis, cdf, occupancy / len(table), sample[np.unique(shown)],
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
        )
        return {self.name: function}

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
