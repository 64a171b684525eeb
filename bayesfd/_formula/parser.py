"""Reading a formula.

Our own terms are parsed here. The algebra of ordinary terms (`a * b`, `(a + b)**2`) is left to
formulaic, which only ever sees placeholders, because it would evaluate anything else as Python.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bayesfd._formula.options import Options, Sizes
from bayesfd._formula.tokens import Tokens
from bayesfd._support import limits
from bayesfd._support.errors import FormulaError, suggestion
from bayesfd._support.storage import stored

TRANSFORMS = ("log", "log2", "log10", "log1p", "sqrt", "exp", "abs")
_ALIASES = {"as.factor": "C"}
_R_FUNCTIONS = {
    name: advice
    for names, advice in {
        "te ti t2": "For curves, af(x) is a tensor-product surface.",
        "poly ns bs rcs pspline gp": "Write s(x), or powers as I(x**2).",
        "scale as.numeric cut ifelse interaction": "Make a column for it.",
        "relevel ordered": "Make the column a pandas Categorical in the order that you want.",
        "re": "Write (1 | group).",
        "cbind": "Write counts as 'y | trials(n) ~ …', and several responses as 'a + b ~ …'.",
        "Surv strata": "There is no survival family; predictor() puts the terms in your own model.",
        "lf.vd peer ff sff": "The terms for curves are lf, af and fpc.",
    }.items()
    for name in names.split()
}


def _from_r(what: str, advice: str) -> FormulaError:
    return FormulaError(f"{what} is R's syntax, and is not offered here. {advice}")


@stored("variable")
@dataclass(frozen=True)
class Variable:
    """A column, perhaps transformed: by one of TRANSFORMS, as a category ("C"), or a power."""

    name: str
    transform: str | None = None
    power: float = 1

    @property
    def label(self) -> str:
        if self.power != 1:
            return f"I({self.name}**{self.power:g})"
        return f"{self.transform}({self.name})" if self.transform in TRANSFORMS else self.name


@dataclass(frozen=True)
class Signature:
    """What the parser must know of a kind of term."""

    options: tuple[str, ...] = ()
    reads_curves: bool = True


@dataclass(frozen=True)
class Call:
    """A smooth term, such as af(x, k=(8, 12))."""

    function: str
    variable: str
    options: dict[str, Any]
    text: str
    signature: Signature = Signature()
    argument: Variable | None = None  # the variable with its transform, as in s(log(x))
    sizes: Sizes = field(default_factory=Sizes)
    centred: bool = True  # False where nothing else in the model carries the response's level

    @property
    def label(self) -> str:
        return self.argument.label if self.argument else self.variable

    def checked(self, name: str, axes: str = "t") -> Options:
        allowed = (*self.signature.options, "name")
        return Options(self.options, allowed, self.text, tuple(axes), self.sizes, name)


@dataclass
class Formula:
    text: str
    responses: list[str] = field(default_factory=list)
    trials: str | int | None = None
    intercept: bool = True
    ordinary: list[tuple[Variable, ...]] = field(default_factory=list)
    calls: list[Call] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)
    offsets: list[Variable] = field(default_factory=list)

    def columns(self) -> list[str]:
        """The single columns that the right side needs."""
        variables = [*(v for term in self.ordinary for v in term), *self.offsets]
        smooths = [call.variable for call in self.calls if not call.signature.reads_curves]
        return [*(v.name for v in variables), *smooths, *self.groups]

    def curves(self) -> list[str]:
        return [call.variable for call in self.calls if call.signature.reads_curves]


def parse_formula(text: str, signatures: Mapping[str, Signature]) -> Formula:
    return _Parser(Tokens(text, "formula"), signatures).parse()


class _Parser:
    def __init__(self, tokens: Tokens, signatures: Mapping[str, Signature]) -> None:
        self.signatures = signatures
        self.tokens, self.formula = tokens, Formula(tokens.text)
        self.placeholders: dict[Variable, str] = {}

    def parse(self) -> Formula:
        if self.tokens.at("~"):
            raise FormulaError("The formula needs a response before '~'.")
        tokens, parts, count = self.tokens, [], 0
        self._left_side()
        sign: str | None = tokens.accept("-") or "+"
        while sign:
            if sign == "-" or not self._own_term():
                text, size = self._product()
                parts.append(f"{sign} {text}")
                count = _bounded(count + size)
            sign = tokens.accept("+", "-")
        tokens.finish()
        _bounded(count + len(self.formula.calls) + len(self.formula.groups))
        if parts:
            self._expand("1 " + " ".join(parts))
        return self.formula

    def _left_side(self) -> None:
        tokens, responses = self.tokens, self.formula.responses
        while not responses or tokens.accept("+"):
            responses.append(tokens.name())
        if tokens.at("(") and responses[-1] in _R_FUNCTIONS:
            raise _from_r(f"{responses[-1]}()", _R_FUNCTIONS[responses[-1]])
        if tokens.at("("):
            raise FormulaError(
                "The response must be a column's name: make a column for a transformed response. "
                "Write several responses as 'a + b ~ …', and counts as 'y | trials(n) ~ …'."
            )
        if len(set(responses)) < len(responses):
            raise FormulaError("The formula names a response twice.")
        if tokens.accept("|"):
            if tokens.peek().text in ("weights", "cens", "trunc", "se", "mi", "rate"):
                raise _from_r(f"brms's {tokens.peek().text}()", "Only trials(n) may follow '|'.")
            if tokens.peek().text != "trials":
                raise tokens.error("trials(n)")
            tokens.take()
            tokens.expect("(")
            is_count = tokens.peek().kind == "number"
            self.formula.trials = tokens.literal() if is_count else tokens.name()
            tokens.expect(")")
        tokens.expect("~")

    def _own_term(self) -> bool:
        tokens, first = self.tokens, self.tokens.peek()
        if tokens.at("(") and tokens.peek(1).text == "1" and tokens.at("|", ahead=2):
            tokens.position += 3
            if (group := tokens.name()) not in self.formula.groups:
                self.formula.groups.append(group)
            if tokens.at("/", ":", "+"):
                raise _from_r(
                    "Nesting or combining groups, as in (1 | a/b),",
                    "Make a column for each grouping, and add (1 | a) + (1 | a_b).",
                )
            tokens.expect(")")
            return True
        if first.kind != "name" or first.text not in (*self.signatures, "offset"):
            return False
        if not tokens.at("(", ahead=1):
            return False
        tokens.position += 2
        if first.text == "offset":
            self.formula.offsets.append(self._variable())
            if tokens.at("+", "-", "*", "/"):
                raise _from_r("An expression inside offset()", "Make a column for it.")
            tokens.expect(")")
            return True
        argument, signature = self._variable(), self.signatures[first.text]
        variable = argument.name
        if argument != Variable(variable) and (signature.reads_curves or argument.transform == "C"):
            raise FormulaError(
                f"{first.text}() takes the plain name of '{variable}'. Transform it in the data."
            )
        options: dict[str, Any] = {}
        while tokens.accept(",") and not tokens.at(")"):
            if tokens.peek().kind == "name" and tokens.at(",", ")", ahead=1):
                raise _from_r("A smooth of several variables", "For curves, af(x) is a surface.")
            if tokens.peek().text == "by":
                raise _from_r("by=", "SingleIndex models a curve's interactions.")
            tokens.keyword(options)
        text = tokens.text[first.start : tokens.peek().start + 1]
        tokens.expect(")")
        if tokens.at("*", ":", "/"):
            raise FormulaError(
                f"{text} cannot be part of an interaction; SingleIndex models those."
            )
        call = Call(first.text, variable, options, text, signature, argument)
        if any(
            (c.function, c.argument, c.options) == (first.text, argument, options)
            for c in self.formula.calls
        ):
            raise FormulaError(f"The formula has {text} twice.")
        self.formula.calls.append(call)
        return True

    # Each of these returns placeholder text, and a bound on the terms that it expands to.

    def _sum(self) -> tuple[str, int]:
        text, size = self._product()
        while sign := self.tokens.accept("+", "-"):
            more, extra = self._product()
            text, size = f"{text} {sign} {more}", _bounded(size + extra)
        return text, size

    def _product(self) -> tuple[str, int]:
        text, size = self._power()
        while sign := self.tokens.accept("*", ":", "/"):
            more, extra = self._power()
            size = size * extra if sign == ":" else size * extra + size + extra
            text, size = f"{text} {sign} {more}", _bounded(size)
        return text, size

    def _power(self) -> tuple[str, int]:
        text, size = self._atom()
        if not self.tokens.accept("**", "^"):
            return text, size
        exponent = self.tokens.literal()
        if size == 1 or type(exponent) is not int or not 1 <= exponent <= 10:
            raise FormulaError(
                "In a formula, (a + b)**2 means interactions up to that order. "
                "For a power of a number write I(x**2)."
            )
        return f"{text} ** {exponent}", _bounded(size**exponent)

    def _atom(self) -> tuple[str, int]:
        tokens = self.tokens
        if tokens.accept("("):
            text, size = self._sum()
            if tokens.at("|"):
                raise _from_r(
                    "A random slope, or ||,", "Only random intercepts are: + (1 | group)."
                )
            tokens.expect(")")
            return f"({text})", size
        if tokens.peek().kind == "number" and tokens.peek().text in ("0", "1"):
            return tokens.take().text, 1
        return self.placeholders.setdefault(self._variable(), f"v{len(self.placeholders)}"), 1

    def _variable(self) -> Variable:
        tokens = self.tokens
        name = tokens.name()
        if not tokens.accept("("):
            return Variable(name)
        if name in (*self.signatures, "offset"):
            raise FormulaError(f"{name}() must stand by itself, added with '+'.")
        known = (*self.signatures, "offset", *TRANSFORMS, "C", "factor", "I")
        name = _ALIASES.get(name, name)
        if name in _R_FUNCTIONS:
            raise _from_r(f"{name}()", _R_FUNCTIONS[name])
        if name not in known:
            raise FormulaError(
                f"Unknown function '{name}' in the formula. {suggestion(name, known)}"
            )
        column = tokens.name()
        variable = Variable(column, "C" if name == "factor" else name)
        if name == "I":
            power: Any = tokens.literal() if tokens.accept("**", "^") else None
            if type(power) not in (int, float):
                raise FormulaError("I() takes only a power, as in I(x**2). Make a column for more.")
            variable = Variable(column, None, power)
        if not tokens.at(")") and tokens.peek().kind != "end":
            raise _from_r(f"An expression or option inside {name}()", "Make a column for it.")
        tokens.expect(")")
        return variable

    def _expand(self, text: str) -> None:
        import formulaic

        try:
            terms = [[factor.expr for factor in term.factors] for term in formulaic.Formula(text)]
        except (formulaic.errors.FormulaicError, RecursionError, TypeError):
            raise FormulaError("The formula's ordinary terms cannot be expanded.") from None
        variables = {placeholder: variable for variable, placeholder in self.placeholders.items()}
        self.formula.intercept = ["1"] in terms
        for term in terms:
            if term != ["1"]:
                if not all(factor in variables for factor in term):
                    raise FormulaError("In a formula, 0 and 1 can only be added or taken away.")
                self.formula.ordinary.append(tuple(variables[factor] for factor in term))


def _bounded(size: int) -> int:
    if size > limits.FORMULA_TERMS:
        raise FormulaError(f"The formula expands past the limit of {limits.FORMULA_TERMS:,} terms.")
    return size
