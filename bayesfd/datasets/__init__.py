"""Real data that ships with the package."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["tecator"]


def tecator() -> _pd.DataFrame:
    """Near-infrared spectra of 215 meat samples, with their fat, water and protein (%).

    The columns are ``fat``, ``water``, ``protein`` and ``absorbance_<nm>`` at 100 wavelengths
    from 850 to 1050 nm. By convention the first 172 rows train and the other 43 test.

    Recorded on a Tecator Infratec Food and Feed Analyzer; public domain. Publications should
    name the instrument and company: see ``tecator_permission.txt`` beside this module.

    >>> bfd.datasets.tecator().shape
    (215, 103)
    """
    with _resources.files(__name__).joinpath("tecator.csv").open("rb") as file:
        return _pd.read_csv(file).copy()  # as one block, which is quicker to index
