"""Random models, on which every public method is run, and whose results must keep their
invariances. `test_sweep.py` runs a few, and `benchmarks/sweep.py` many."""

import traceback
import warnings
from unittest.mock import patch

import bayesfd as bfd
from bayesfd._posterior import loo
from sweep import calls, invariances
from sweep.cases import draw


def examine(seed, folder):
    """The case, the refusal of it if there was one, and its faults."""
    case, faults = draw(seed), []
    fewer_draws = patch.multiple(loo, _CORRECTED_DRAWS=600, _REFIT_DRAWS=200)
    with warnings.catch_warnings(record=True) as caught, fewer_draws:
        warnings.simplefilter("always")
        try:
            model = case.model()
        except (bfd.FormulaError, bfd.DataError) as error:
            return case, str(error), []
        fit = case.fit(model)
        for check in (*calls.CHECKS, invariances.check):
            try:
                check(case, fit, folder)
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                faults.append(f"{check.__name__}: {error!r} in {place.name}, line {place.lineno}")
    numerical = {str(w.message) for w in caught if issubclass(w.category, RuntimeWarning)}
    return case, None, faults + sorted(numerical)
