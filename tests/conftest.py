import os
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import bayesfd as bfd

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("BAYESFD_DATA", ROOT.parent / "shared" / "data"))


@pytest.fixture(scope="session")
def data_file():
    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is other people's data; set BAYESFD_DATA to its folder")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def dti(data_file):
    return pd.read_csv(data_file("dti/dti.csv")).copy()


@pytest.fixture(scope="session")
def first_visits(dti):
    return dti[dti["visit"] == 1]


@pytest.fixture(scope="session")
def meat():
    return bfd.datasets.tecator().copy()


@pytest.fixture(scope="session")
def tecator_fit(meat):
    model = bfd.FGAM("fat ~ af(absorbance, derivative=2, k=(8, 12))", meat[:172])
    return model.fit(random_seed=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    """What a test or an example leaves unseeded is the same in every run, as are its warnings."""
    make = np.random.default_rng
    seeds = make(0)
    monkeypatch.setattr(
        np.random,
        "default_rng",
        lambda seed=None: make(seeds.integers(2**63) if seed is None else seed),
    )
