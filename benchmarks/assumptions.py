"""For each wrong assumption: how often it is caught, and how the fit does once the advice is
followed. Then the false alarms on correct models of every family."""

import numpy as np
from common import arguments, grid, run, show
from scipy import special

import bayesfd as bfd

T = np.linspace(0, 1, 60)
WEIGHTS = np.r_[0.5, np.ones(58), 0.5] / 59
BETA = 1 + 2 * np.sin(2 * np.pi * T)
N = 240


def curves(rng, n=N):
    j = np.arange(25)
    waves = np.where(j[:, None], np.sqrt(2) * np.cos(np.pi * j[:, None] * T), 1)
    return rng.standard_normal((n, 25)) / (j + 1) @ waves


def series(values):
    for i in range(1, len(values)):
        values[i] = 0.7 * values[i - 1] + np.sqrt(0.51) * values[i]
    return values


def violated(name, rng):
    """Data in which z has no effect, the curves' effect, and the call before and after advice."""
    x, z, e, groups = curves(rng), *rng.standard_normal((2, N)), np.arange(N) // 4
    data, size, before, after = {}, 1.0, {}, {}
    if name in ("repeat visits", "shared curves"):
        x, z = x[groups] + 0.2 * curves(rng) * (name == "repeat visits"), z[groups]
        e, data = 0.8 * rng.standard_normal(N)[groups] + 0.6 * e, {"id": groups}
        after = {"terms": "+ (1 | id)"}
    elif name == "random slopes":
        groups = np.arange(N) // 20
        e += rng.standard_normal(12)[groups] + 0.6 * rng.standard_normal(12)[groups] * z
        data, before, after = {"id": groups}, {"terms": "+ (1 | id)"}, {"terms": "+ (1 + z | id)"}
    elif name == "serial rows":
        x, z, e, after = series(x), series(z), series(e), {"terms": "+ ar()"}
    elif name == "variance follows z":
        e, after = e * np.exp(0.5 * z), {"sigma": "z"}
    elif name == "variance follows the mean":
        e, after = e * np.exp(0.4 * x @ (BETA * WEIGHTS)), {"sigma": "z + lf(x)"}
    elif name == "heavy tails":
        e, after = rng.standard_t(2.5, N), {"family": "student_t"}
    elif name in ("noisy curves", "early ends"):
        z, e = 0.5 * x @ (BETA * WEIGHTS) + 0.7 * z, e / 3
    y = x @ (BETA * WEIGHTS) + e
    if name.startswith("overdispersion"):
        size, shape = 0.15, 2 / (float(name.split()[1]) - 1)
        y = rng.poisson(2 * np.exp(size * (y - e)) * rng.gamma(shape, 1 / shape, N))
        before, after = {"family": "poisson"}, {"family": "negative_binomial"}
    elif name == "skew":
        size, y = 0.2, np.exp(0.2 * (y - e)) * rng.gamma(1.5, 1, N)
        before, after = {"link": "log"}, {"family": "gamma"}
    elif name == "ceiling":
        y, before, after = (
            rng.binomial(8, special.expit(1.5 + y - e)),
            {},
            {"family": "binomial", "trials": 8},
        )
    elif name == "noisy curves":
        x, after = x + rng.standard_normal(x.shape), {"curve": "lf(x, noise=True)"}
    elif name == "early ends":
        for row in np.flatnonzero(rng.random(N) < 0.45):
            x[row, rng.integers(15, 45) :] = np.nan
    return data | {"y": y, "z": z, "x": bfd.Curves(x, T)}, size * BETA, before, after


def fitted(data, terms="", curve="lf(x)", **options):
    return bfd.FGAM(f"y ~ z + {curve} {terms}", data, **options).fit("map", 250, random_seed=0)


def scores(fit, beta):
    band, row = fit.band("x"), fit.summary().loc["z"]
    return {
        "band covers": float(((band["lower"] <= beta) & (beta <= band["upper"])).mean()),
        "z covered": row["lower"] <= 0 <= row["upper"],
        "test size": fit.test("z").reject,
    }


def violation(name, replicate):
    data, beta, before, after = violated(name, np.random.default_rng([replicate, len(name)]))
    hidden = {"id"} if name == "shared curves" else set()
    first = fitted({key: value for key, value in data.items() if key not in hidden}, **before)
    second = fitted(data, **after) if after else first
    return [
        {"when": when, "warned": not fit.diagnose(loo=False).ok} | scores(fit, beta)
        for when, fit in (("before", first), ("after", second))
    ]


def restriction(name, replicate):
    rng = np.random.default_rng(replicate)
    (a, b, u, v, e, f), x = rng.standard_normal((6, N)), curves(rng)
    is_wrong = name.endswith("wrong")
    if name.startswith("index"):
        y = a + u * a + (v * b if is_wrong else 0) + e
        data = {"y": y, "a": a, "b": b, "u": u, "v": v}
        model = bfd.SingleIndex("y ~ u + v", data, ["a", "b"], ["u", "v"])
    else:
        first, second = x @ (BETA * WEIGHTS), x @ (3 * np.cos(2 * np.pi * T) * WEIGHTS)
        data = {"y": first + e, "w": (second if is_wrong else -first) + f, "x": bfd.Curves(x, T)}
        model = bfd.GFERA("y + w ~ x", data)
    return [{"caught": any(f.check == "restriction" for f in model._description.omissions)}]


def sound(family, rows, grouped, replicate):
    rng = np.random.default_rng([replicate, rows, grouped, FAMILIES.index(family)])
    x, z, ids = curves(rng, rows), rng.standard_normal(rows), np.arange(rows) // 5
    eta = 0.4 * x @ (BETA * WEIGHTS) + 0.3 * z + 0.4 * grouped * rng.standard_normal(rows)[ids]
    y = {
        "gaussian": lambda: rng.normal(eta),
        "student_t": lambda: eta + rng.standard_t(4, rows),
        "bernoulli": lambda: rng.binomial(1, special.expit(eta)),
        "binomial": lambda: rng.binomial(6, special.expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta + 0.5)),
        "negative_binomial": lambda: rng.poisson(np.exp(eta + 1) * rng.gamma(2, 0.5, rows)),
        "gamma": lambda: rng.gamma(3, np.exp(eta)),
        "inverse_gaussian": lambda: rng.wald(np.exp(eta / 2), 5),
    }[family]()
    others = {"site": rng.choice(list("abcdefgh"), rows), "day": rng.permutation(rows)}
    data = {"y": y, "z": z, "x": bfd.Curves(x, T), "id": ids} | others
    trials = {"trials": 6} if family == "binomial" else {}
    fit = fitted(data, "+ (1 | id)" * grouped, family=family, **trials)
    checks = {finding.check for finding in fit.diagnose(loo=False).problems}
    return [{"warned": bool(checks), "checks": " ".join(sorted(checks))}]


def few_groups(groups, effect, replicate):
    rng = np.random.default_rng([replicate, groups])
    site = np.arange(120) % groups
    y = effect * (site % 2) + rng.standard_normal(groups)[site] + rng.standard_normal(120)
    fit = bfd.FGAM("y ~ z + (1 | site)", {"y": y, "z": site % 2, "site": site}).fit("map", 10)
    return [{"rejected": fit.test("z").reject}]


FAMILIES = (
    "gaussian student_t bernoulli binomial poisson negative_binomial gamma inverse_gaussian".split()
)
VIOLATIONS = (
    "repeat visits, shared curves, random slopes, serial rows, variance follows z, "
    "variance follows the mean, overdispersion 1.35, overdispersion 2, heavy tails, skew, ceiling, "
    "noisy curves, early ends"
).split(", ")

if __name__ == "__main__":
    args = arguments(__doc__, 200, ("violations", "restrictions", "sound", "groups"))
    every = range(args.replicates)
    if "violations" in args.parts:
        table = run(violation, grid(name=VIOLATIONS, replicate=every), args.workers)
        table = table.drop(columns="replicate").groupby(["name", "when"], sort=False).mean()
        show("Violations", table.unstack(sort=False), 2)
    if "restrictions" in args.parts:
        names = [f"{kind} {truth}" for kind in ("index", "shared") for truth in ("right", "wrong")]
        table = run(restriction, grid(name=names, replicate=every[::4]), args.workers)
        show("Restrictions", table.groupby("name")["caught"].mean().to_frame())
    if "sound" in args.parts:
        cases = grid(family=FAMILIES, rows=[60, 300], grouped=[0, 1], replicate=every[::2])
        table = run(sound, cases, args.workers)
        show(
            "False alarms", table.pivot_table("warned", "family", ["rows", "grouped"], margins=True)
        )
        show("By check", table.groupby(["checks", "family"]).size().unstack(fill_value=0))
    if "groups" in args.parts:
        cases = grid(groups=[4, 8], effect=[0, 3, 10], replicate=every)
        table = run(few_groups, cases, args.workers)
        show("Rejections with few groups", table.pivot_table("rejected", "groups", "effect"))
