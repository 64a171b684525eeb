"""The right side of a formula: its terms, groups and offsets."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from bayesfd._data.table import Table
from bayesfd._formula.options import Sizes
from bayesfd._formula.parser import Call, Formula, Variable
from bayesfd._priors.gaussian import GaussianPrior, PriorContext
from bayesfd._results import Finding, Function, Quantity
from bayesfd._support import limits
from bayesfd._support.arrays import Array, consecutive
from bayesfd._support.errors import FormulaError
from bayesfd._support.storage import stored
from bayesfd._terms.covariates import Covariates, read_variable
from bayesfd._terms.groups import Grouping, group_effects
from bayesfd._terms.refinement import LEVEL, Refinement
from bayesfd._terms.term import TERMS, Term


@stored("inputs")
@dataclass(frozen=True)
class Inputs:
    """A design, evaluated on some rows."""

    matrix: Array
    offset: Array
    codes: list[Array]  # for each grouping


@stored("design")
@dataclass(frozen=True)
class Design:
    """Its coefficients are the terms', then the groupings', the largest grouping last."""

    terms: list[Term]
    groupings: list[Grouping]
    offsets: list[Variable]

    @classmethod
    def learn(cls, formula: Formula, table: Table, sizes: Sizes) -> tuple[Design, Inputs]:
        parts: list[tuple[Term, Array]] = [
            Covariates.learn(formula.ordinary, formula.intercept, table)
        ]
        has_level = formula.intercept or _spans_constant(parts[0][1])
        for call, name in zip(formula.calls, term_names(formula.calls)):
            call = replace(call, sizes=sizes, centred=has_level)
            term, columns = TERMS[call.function].from_call(call, name, table)
            parts.append(term.beside(columns, parts[0][1]))
            limits.check_coefficients(sum(term.size for term, _ in parts), "The model")
        groupings = sorted(
            (Grouping.learn(name, table) for name in formula.groups), key=lambda g: g.size
        )
        self = cls([term for term, _ in parts], groupings, formula.offsets)
        limits.check_coefficients(self.size - self.sparse_size, "The model")
        return self, self._inputs([matrix for _, matrix in parts], table)

    def covariate_columns(self, inputs: Inputs) -> Array:
        return inputs.matrix[:, : self.terms[0].size]

    def read(self, table: Table) -> Inputs:
        return self._inputs([term.design(table) for term in self.terms], table)

    def _inputs(self, matrices: list[Array], table: Table) -> Inputs:
        offset = sum((read_variable(v, table) for v in self.offsets), np.zeros(len(table)))
        return Inputs(np.hstack(matrices), offset, [g.codes(table) for g in self.groupings])

    def extended(self, inputs: Inputs, term: Term, matrix: Array) -> tuple[Design, Inputs]:
        return (
            replace(self, terms=[*self.terms, term]),
            replace(inputs, matrix=np.hstack([inputs.matrix, matrix])),
        )

    @property
    def size(self) -> int:
        return sum(term.size for term in self.terms) + sum(g.size for g in self.groupings)

    @property
    def sparse_size(self) -> int:
        """The levels of the largest grouping, whose indicator columns are never formed."""
        return self.groupings[-1].size if self.groupings else 0

    def slices(self) -> list[slice]:
        """Where each term's, and then each grouping's, coefficients are."""
        return consecutive([*(t.size for t in self.terms), *(g.size for g in self.groupings)])

    def columns(self, inputs: Inputs, groupings: int) -> Array:
        """The terms' columns, with indicators for the first so many groupings."""
        pairs = list(zip(inputs.codes, self.groupings))[:groupings]
        limits.check_memory(
            len(inputs.offset) * sum(g.size for _, g in pairs), "The groups", "Use fewer groupings."
        )
        indicators = [codes[:, None] == np.arange(g.size) for codes, g in pairs]
        return np.hstack([inputs.matrix, *indicators]) if pairs else inputs.matrix

    def prior(self, context: PriorContext) -> GaussianPrior:
        parts = [term.prior(context) for term in self.terms]
        return GaussianPrior.join(parts + [g.prior(context) for g in self.groupings], [])

    def predictor(self, inputs: Inputs, rows: slice, theta: Array, sds: list[Array]) -> Array:
        """(draws, rows) values of the linear predictor; `sds` are the groupings' draws."""
        eta = theta[:, : inputs.matrix.shape[1]] @ inputs.matrix[rows].T + inputs.offset[rows]
        for codes, where, sd in zip(inputs.codes, self.slices()[len(self.terms) :], sds):
            eta += group_effects(codes[rows], theta[:, where], sd)
        return eta

    def quantities(self, theta: Array) -> list[Quantity]:
        slices = self.slices()
        result = [q for term, at in zip(self.terms, slices) for q in term.quantities(theta[:, at])]
        pairs = zip(self.groupings, slices[len(self.terms) :])
        return result + [grouping.quantity(theta[:, at]) for grouping, at in pairs]

    def coefficient_labels(self) -> list[str]:
        of_groups = [f"{g.name}[{level}]" for g in self.groupings for level in g.levels]
        return [label for term in self.terms for label in term.coefficient_labels()] + of_groups

    def functions(self, theta: Array) -> dict[str, Function]:
        pairs = zip(self.terms, self.slices())
        return {k: f for term, at in pairs for k, f in term.functions(theta[:, at]).items()}

    def findings(self, theta: Array) -> list[Finding]:
        return [
            f for term, at in zip(self.terms, self.slices()) for f in term.findings(theta[:, at])
        ]

    def refinements(self, inputs: Inputs) -> list[Refinement]:
        found = [refinement for term in self.terms for refinement in term.refinements()]
        smooths = inputs.matrix[:, self.terms[0].size :]
        is_centred = smooths.size and np.abs(smooths.mean(0)).max() < 0.05 * smooths.std(0).max()
        if is_centred and not _spans_constant(self.covariate_columns(inputs)):
            found.append(Refinement("", LEVEL, 0, 1, lambda table: np.ones((len(table), 1))))
        return found

    def group_codes(self, inputs: Inputs, name: str) -> Array | None:
        return dict(zip((g.name for g in self.groupings), inputs.codes)).get(name)

    def testable(self) -> list[str]:
        return [name for term in self.terms for name in term.testable()] + [
            g.name for g in self.groupings
        ]

    def describe(self) -> list[tuple[str, str]]:
        lines = [(term.name, text) for term in self.terms if (text := term.describe())]
        return lines + [(f"(1 | {g.name})", f"{g.size} groups") for g in self.groupings]


def _spans_constant(columns: Array) -> bool:
    ones = np.ones(len(columns))
    return bool(columns.size) and np.allclose(columns @ np.linalg.lstsq(columns, ones)[0], ones)


def term_names(calls: list[Call]) -> list[str]:
    """A term goes by its variable, or by its whole text where two share a variable."""
    uses = Counter(call.label for call in calls if "name" not in call.options)
    names = [
        str(call.options.get("name", call.label if uses[call.label] == 1 else call.text))
        for call in calls
    ]
    if len(set(names)) < len(names):
        raise FormulaError("Two terms have the same name. Tell them apart with name='…'.")
    return names
