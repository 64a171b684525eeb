"""GFERA's finite mixture: coverage, recovery of the classes, their number by LOO, and the tests."""

import itertools
import time

import numpy as np
from common import arguments, grid, run, show
from scipy.special import expit

import bayesfd as bfd

# By class: the share, the intercept, the loadings of x1 and x2, and the noise (an sd, or
# the inverse root of the family's shape).
APART = [(0.6, 1.5, 1.0, -0.8, 0.5), (0.4, -1.5, -0.6, 0.5, 0.7)]
DESIGNS = {
    "apart": ("gaussian", 200, APART),
    "crossing": ("gaussian", 300, [(0.5, 0, 1.0, 0.5, 0.4), (0.5, 0, -1.0, 0.5, 0.4)]),
    "small class": ("gaussian", 300, [(0.85, 0, 0.7, -0.8, 0.6), (0.15, 2.5, 0, 0.8, 0.6)]),
    "overlapping": ("gaussian", 300, [(0.6, 0.5, 1.0, -0.8, 0.7), (0.4, -0.5, 0.2, 0, 0.7)]),
    "three": ("gaussian", 400, [(0.45, *APART[0][1:]), (0.3, *APART[1][1:]), (0.25, 4, 0, 1, 0.5)]),
    "student_t": ("student_t", 300, APART),
    "poisson": ("poisson", 300, [(0.6, 2.5, 0.4, -0.3, 0), (0.4, 1.0, -0.4, 0.3, 0)]),
    "negative_binomial": (
        "negative_binomial", 300, [(0.6, 3.5, 0.4, -0.3, 0.3), (0.4, 1.5, -0.4, 0.3, 0.3)],
    ),
    "gamma": ("gamma", 300, [(0.6, 1.0, 0.4, -0.3, 0.25), (0.4, -0.5, -0.4, 0.3, 0.35)]),
    "binomial": ("binomial", 300, [(0.6, 1.2, 0.7, -0.5, 0), (0.4, -1.2, -0.5, 0.4, 0)]),
    "beta": ("beta", 300, [(0.6, 1.0, 0.5, -0.4, 0.15), (0.4, -1.0, -0.4, 0.3, 0.2)]),
}  # fmt: skip
ONE_CLASS = {
    "one": ("gaussian", 200, [(1, 0.3, 0.7, -0.8, 0.7)]),
    "one, poisson": ("poisson", 200, [(1, 1.5, 0.4, -0.3, 0)]),
}
# x2 has no effect; x1 matters to the first two, and alone tells the second's classes apart.
NULLS = {
    "apart, x2 idle": ("gaussian", 200, [(0.6, 1.5, 1.0, 0, 0.5), (0.4, -1.5, -0.6, 0, 0.7)]),
    "cancelling, x2 idle": ("gaussian", 200, [(0.5, 0, 1.0, 0, 0.5), (0.5, 0, -1.0, 0, 0.5)]),
    "poisson, x2 idle": ("poisson", 200, [(0.6, 2.5, 0.4, 0, 0), (0.4, 1.0, -0.4, 0, 0)]),
    "one class, both idle": ("gaussian", 200, [(1, 0, 0, 0, 1)]),
}
TRIALS = 20


def simulate(design, replicate):
    every = DESIGNS | ONE_CLASS | NULLS
    (family, n, classes), seed = every[design], [list(every).index(design), replicate]
    (data, truth), rng = bfd.simulate.gfera(n, random_seed=seed), np.random.default_rng([*seed, 1])
    classes = np.array(classes, float)
    member = rng.choice(len(classes), n, p=classes[:, 0])
    _, intercept, first, second, sd = classes[member].T
    eta = intercept + first * truth["scores"]["x1"] + second * truth["scores"]["x2"]
    y = {
        "gaussian": lambda: rng.normal(eta, sd),
        "student_t": lambda: eta + sd * rng.standard_t(4, n),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negative_binomial": lambda: rng.poisson(rng.gamma(sd**-2, np.exp(eta) * sd**2)),
        "gamma": lambda: rng.gamma(sd**-2, np.exp(eta) * sd**2),
        "binomial": lambda: rng.binomial(TRIALS, expit(eta)),
        "beta": lambda: rng.beta(expit(eta) / sd**2, expit(-eta) / sd**2),
    }[family]()
    options = {"family": family, "trials": TRIALS if family == "binomial" else None}
    return data | {"y": y}, options, truth | {"classes": classes, "member": member}


def judged(fit, truth):
    """The classes are matched to the true ones by their members, and the signs by the scores."""
    classes, found = truth["classes"], fit.membership()["estimate"].to_numpy().argmax(axis=1)
    orders = map(np.array, itertools.permutations(range(len(classes))))
    order = max(orders, key=lambda order: (order[truth["member"]] == found).mean())
    scores, covered = fit.scores()["estimate"], {"loading": [], "share": [], "weight": []}

    def covers(row, value):
        lower, upper = fit.draws(row).quantile([0.025, 0.975]).values
        return lower <= value <= upper

    for k, name in enumerate(("x1", "x2")):
        sign = np.sign(scores[name] @ truth["scores"][name])
        for c, label in enumerate(order + 1):
            covered["loading"].append(covers(f"loading[{name}, {label}]", sign * classes[c, 2 + k]))
        band, true = fit.band(f"weight[{name}]", at={"t": truth["grid"]}), truth["weights"][name]
        inside = (band["lower"] <= sign * true) & (sign * true <= band["upper"])
        covered["weight"].append(float(inside.mean()))
    covered["share"] = [covers(f"share[{j}]", share) for j, share in zip(order + 1, classes[:, 0])]
    problems = sorted({finding.check for finding in fit.diagnose(loo=False).problems})
    return {key: np.mean(values) for key, values in covered.items()} | {
        "sorted": (order[truth["member"]] == found).mean(),
        "warned": bool(problems),
        "problems": " ".join(problems),
    }


def coverage(design, replicate, method):
    data, options, truth = simulate(design, replicate)
    start = time.process_time()
    model = bfd.GFERA("y ~ x1 + x2", data, n_classes=len(truth["classes"]), **options)
    fit = model.fit(method, random_seed=replicate)
    seconds = time.process_time() - start
    return [judged(fit, truth) | {"seconds": seconds}]


def number(design, replicate):
    data, options, truth = simulate(design, replicate)
    start = time.process_time()
    chosen = bfd.GFERA("y ~ x1 + x2", data, n_classes="loo", **options).n_classes
    return [{"right": chosen == len(truth["classes"]), "seconds": time.process_time() - start}]


def tests(design, replicate):
    data, options, _ = simulate(design, replicate)
    fit = bfd.GFERA("y ~ x1 + x2", data, n_classes=2, **options).fit("map", 10, 1, replicate)
    doubted = any(finding.check == "classes" for finding in fit.diagnose(loo=False).problems)
    return [{"x1": fit.test("x1").reject, "x2": fit.test("x2").reject, "classes doubted": doubted}]


def report(title, table):
    means = table.drop(columns="replicate").groupby("design", sort=False).mean(numeric_only=True)
    show(title, means.assign(sets=table.groupby("design").size()))
    if "problems" in table and table["warned"].any():
        show("Warnings", table[table["warned"]].groupby(["design", "problems"]).size())


if __name__ == "__main__":
    args = arguments(__doc__, 20, ("map", "sample", "number", "tests"))
    sets = range(args.replicates)
    parts = {
        "map": (coverage, grid(design=DESIGNS, replicate=sets, method=["map"])),
        "sample": (coverage, grid(design=DESIGNS, replicate=sets, method=["sample"])),
        "number": (
            number,
            grid(design=["apart", "crossing", "poisson", *ONE_CLASS], replicate=sets),
        ),
        "tests": (tests, grid(design=NULLS, replicate=sets)),
    }
    for part in args.parts:
        report(part, run(*parts[part], args.workers))
