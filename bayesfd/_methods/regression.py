"""One response with a linear predictor: FGAM itself, and the core of GFERA and SingleIndex."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesfd._data.table import Table
from bayesfd._families.response import Response
from bayesfd._formula.parser import Formula
from bayesfd._inference.glm import Glm
from bayesfd._inference.laplace import Mode
from bayesfd._inference.problem import Draws, Problem
from bayesfd._posterior.abilities import Grouped, Growing, HasPredictor, NullModel, Testable
from bayesfd._posterior.description import Description, Forecast
from bayesfd._posterior.predict import respond
from bayesfd._priors.gaussian import GaussianPrior, PriorContext
from bayesfd._pymc import variables
from bayesfd._pymc.scope import Scope
from bayesfd._results import Finding, Function, Quantity
from bayesfd._support import limits
from bayesfd._support.arrays import Array
from bayesfd._support.errors import FormulaError
from bayesfd._terms.design import Design, Inputs
from bayesfd._terms.refinement import Refinement

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


def read_formula_rows(
    formula: Formula,
    table: Table,
    missing: str,
    trials: Any,
    columns: Iterable[str] = (),
    curves: Sequence[str] = (),
) -> tuple[Table, Any]:
    """The rows that a model can use, and the trials, from the formula or the argument."""
    if trials is not None and formula.trials is not None:
        raise FormulaError("Give the trials in the formula or as an argument, not both.")
    trials = formula.trials if trials is None else trials
    right = [*formula.columns(), *columns]
    sets = [*formula.curves(), *curves]
    for name in formula.responses:
        is_repeated = name in sets or any(table.holds(each, name) for each in sets)
        if table.has_column(name):
            column = table.column(name).name
            is_repeated |= any(
                table.has_column(c) and table.column(c).name == column for c in right
            )
        if is_repeated:
            raise FormulaError(f"The response '{name}' is also among the predictors.")
    functional = [name for name in formula.responses if table.has_curves(name)]
    scalars = [name for name in formula.responses if name not in functional]
    scalars += [*right, *([trials] if isinstance(trials, str) else [])]
    return table.complete(missing, scalars, [*formula.curves(), *curves, *functional]), trials


def only_response(formula: Formula) -> str:
    if len(formula.responses) > 1:
        raise FormulaError("This model takes one response. GFERA takes several.")
    return formula.responses[0]


def design_prior(design: Design, response: Response, context: PriorContext) -> GaussianPrior:
    return GaussianPrior.join(
        [design.prior(context)], response.scales(context), response.family.has_dispersion
    )


def null_model(
    response: Response, design: Design, inputs: Inputs, prior: GaussianPrior, name: str, null: str
) -> list[NullModel]:
    """The linear model without the term `name`, if it has one; `prior` is the whole model's."""
    parts = [term.alternative(name, null) for term in design.terms]
    parts += [
        np.ones(g.size) if (g.name, null) == (name, "zero") else None for g in design.groupings
    ]
    if all(part is None for part in parts):
        return []
    sizes = [at.stop - at.start for at in design.slices()]
    variances = np.concatenate(
        [np.zeros(n) if part is None else part for part, n in zip(parts, sizes)]
    )
    keep, tested = variances == 0, np.flatnonzero(variances)
    limits.check_coefficients(len(tested), f"The test of '{name}'")
    glm = Glm(response, *Glm.parts(design, inputs))
    matrix = (
        glm.matrix
        if tested[-1] < glm.matrix.shape[1]
        else design.columns(inputs, len(design.groupings))
    )
    problem = Problem(glm.restricted(keep), prior.restricted(keep))
    return [NullModel(problem, matrix[:, tested] * np.sqrt(variances[tested]))]


class Regression(Description, Testable, Grouped, Growing, HasPredictor):
    response: Response
    design: Design
    inputs: Inputs

    def details(self) -> list[tuple[str, str]]:
        return [("family", self.response.describe()), *self.design.describe()]

    def make_problem(self) -> Problem:
        return Problem(Glm(self.response, *Glm.parts(self.design, self.inputs)), self.prior)

    def refinements(self) -> list[Refinement]:
        return self.design.refinements(self.inputs)

    def linear_modes(self) -> list[Mode]:
        return [self.mode]

    def findings(self, draws: Draws) -> list[Finding]:
        return self.design.findings(draws.theta)

    def add_to_pymc(self, scope: Scope) -> None:
        theta, scales = self.prior_variables(scope)
        variables.observe(scope, self.response, self.pymc_predictor(scope, theta), scales)

    def pymc_predictor(self, scope: Scope, theta: TensorVariable) -> TensorVariable:
        eta = variables.linear_predictor(scope, self.design, self.inputs, theta)
        return scope.named("eta", eta, scope.row)

    def coefficient_labels(self) -> list[str]:
        return self.design.coefficient_labels()

    def likelihood_parameters(self) -> list[str]:
        return [scale.name for scale in self.prior.auxiliary]

    def quantities(self, draws: Draws) -> list[Quantity]:
        return self.design.quantities(draws.theta) + self.scale_quantities(draws)

    def functions(self, draws: Draws) -> dict[str, Function]:
        return self.design.functions(draws.theta)

    def group_sds(self, draws: Draws) -> list[Array]:
        return [
            np.exp(draws.rho[:, self.prior.position(f"sd[{g.name}]")])
            for g in self.design.groupings
        ]

    def forecast(self, draws: Draws, table: Table | None) -> Forecast:
        inputs, sds = (
            self.inputs if table is None else self.design.read(table),
            self.group_sds(draws),
        )
        return self.forecast_from(
            draws, table, lambda rows, *_: self.design.predictor(inputs, rows, draws.theta, sds)
        )

    def forecast_from(
        self,
        draws: Draws,
        table: Table | None,
        predictor: Callable[[slice, str, np.random.Generator], Array],
    ) -> Forecast:
        """`predictor(rows, kind, rng)` gives the draws of the linear predictor."""
        aux = draws.rho[:, : len(self.prior.auxiliary)]

        def block(rows: slice, kind: str, rng: np.random.Generator) -> Array:
            trials = trials_for(self.response, table, kind)[rows]
            return respond(self.response, predictor(rows, kind, rng), trials, aux, kind, rng)[
                :, :, None
            ]

        return Forecast(
            self.rows.index if table is None else table.index, pd.Index([self.response.name]), block
        )

    def scalar_responses(self) -> list[Response]:
        return [self.response]

    def group_codes(self, name: str) -> Array | None:
        return self.design.group_codes(self.inputs, name)

    def testable(self) -> list[str]:
        return self.design.testable()

    def null_models(self, name: str, null: str) -> list[NullModel]:
        return null_model(self.response, self.design, self.inputs, self.prior, name, null)


def trials_for(response: Response, table: Table | None, kind: str) -> Array:
    """New data need the column of trials only to predict counts."""
    if table is None:
        return response.trials
    return (response if kind == "response" else replace(response, trials_source=1)).read_trials(
        table
    )
