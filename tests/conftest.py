import os
from pathlib import Path

import matplotlib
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
