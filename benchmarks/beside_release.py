"""The slower paths of this checkout beside those of an earlier commit, in one run, on idle cores.

Each case runs in a process of its own, after a short run that compiles what it needs.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesfd as bfd

ROOT = Path(__file__).resolve().parent.parent
SCRIPT = (ROOT / "README.md").read_text(encoding="utf-8").split("```python\n")[1].split("```")[0]


def single_index():
    data = bfd.simulate.single_index(random_seed=1)[0]
    return bfd.SingleIndex("y ~ z1 + z2 + z3", data, "x", ["z1", "z2"], family="bernoulli")


def paths(n, scores):
    data, truth = bfd.simulate.fgsca(n, 50, random_seed=1)
    return bfd.FGSCA(truth["spec"], data, scores)


def dti_single_index():
    from bayesfd._cli import sources, spec

    given = spec.read_specification(ROOT / "models" / "dti_single_index.toml")
    return given.method(data=sources.read_data(given.data, given.folder, None, {}), **given.model)


def poisson_surface():
    data = bfd.simulate.fgam(5000, random_seed=1)[0]
    mean = np.exp(0.5 + 0.5 * (data["y"] - data["y"].mean()) / data["y"].std())
    return bfd.FGAM("y ~ af(x)", data | {"y": np.random.default_rng(0).poisson(mean)}, "poisson")


MODELS = {
    "SingleIndex, 500 binary rows": single_index,
    "latent FGSCA, 100 subjects": lambda: paths(100, "latent"),
    "dti_single_index.toml": dti_single_index,
    "Poisson af, 5,000 rows": poisson_surface,
    "composite FGSCA, 300 curves": lambda: paths(300, "composite"),
}
CHOSEN, MANY, README = "select_smoothing on those", "100,000 curves", "the README's script"
CASES = [*MODELS, CHOSEN, MANY, README]
CLOSE = ("Poisson af, 5,000 rows", CHOSEN, README)


def timed(job, runs=5):
    """Its result, and the median seconds of several runs: as many as start within 20 s."""
    seconds = []
    while len(seconds) < runs and sum(seconds) < 20:
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    return result, np.median(seconds)


def measure(case):
    warnings.simplefilter("ignore")
    if case == README:
        command = [sys.executable, "-Wignore", "-c", SCRIPT]
        subprocess.run(command, check=True)
        return {case: timed(lambda: subprocess.run(command, check=True))[1]}
    if case == CHOSEN:
        paths(50, "composite").fit(draws=10)
        return {
            case: timed(lambda: bfd.select_smoothing(paths(300, "composite"), random_seed=1))[1]
        }
    if case == MANY:
        rng, t = np.random.default_rng(0), np.linspace(0, 1, 1440)
        scores = rng.normal(size=(100_000, 12))
        x = scores @ (np.cos(np.pi * np.arange(12)[:, None] * t) / np.arange(1, 13)[:, None])
        data = {"y": 0.5 * scores[:, 1] + rng.normal(size=len(x)), "x": x}
        fit = bfd.FGAM("y ~ lf(x)", data).fit(random_seed=1)
        return {
            f"{case}: predict": timed(lambda: fit.predict(data))[1],
            f"{case}: loo": timed(fit.loo, 1)[1],  # a second call gives what the first kept
        }
    MODELS[case]().fit(draws=10, chains=1, tune=10, target_accept=0.8, random_seed=1)
    fit, seconds = timed(lambda: MODELS[case]().fit(random_seed=1))
    print(case, *fit.diagnose(loo=False).problems, sep="\n  ", file=sys.stderr)
    return {case: seconds}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="e396a24", help="or 'none' for this checkout alone")
    parser.add_argument("--cases", nargs="+", default=CASES, help="their starts")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        sys.exit(print(json.dumps(measure(args.measure))))
    os.environ.setdefault("BAYESFD_DATA", str(ROOT.parent / "shared" / "data"))
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    with tempfile.TemporaryDirectory() as folder:
        sources, rows = {"now": ROOT}, []
        if args.commit != "none":
            archive = subprocess.check_output(["git", "archive", args.commit, "bayesfd"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            sources = {"before": folder} | sources
        for case in (c for c in CASES if c.startswith(tuple(args.cases))):
            # The two take turns where they are so close that the machine's drift would decide.
            for name, source in list(sources.items()) * (3 if case in CLOSE else 1):
                command = [sys.executable, Path(__file__).resolve(), "--measure", case]
                environment = os.environ | {"PYTHONPATH": str(source), "MPLBACKEND": "Agg"}
                found = json.loads(
                    subprocess.check_output(command, env=environment, cwd=folder + "/..")
                )
                print(name, found, flush=True)
                rows += [{"commit": name, "case": key, "s": s} for key, s in found.items()]
    table = pd.DataFrame(rows).pivot_table("s", "case", "commit", "median", sort=False)
    print(table.assign(times_faster=table.iloc[:, 0] / table["now"]).round(2).to_string())
