"""Run all of scikit-learn's estimator checks on the estimators with their default settings."""

import sys
import warnings

import pandas as pd
from sklearn.utils.estimator_checks import check_estimator

from bayesfd.sklearn import FGAMClassifier, FGAMRegressor, FPCATransformer

CANNOT_APPLY = {
    "check_sample_weight_equivalence_on_dense_data": (
        "Weights multiply the log-likelihood, but the bases and the default priors are scaled by "
        "the rows as given, so repeating or removing rows changes them."
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = pd.DataFrame(
        result | {"estimator": type(estimator).__name__}
        for estimator in (FPCATransformer(), FGAMRegressor(), FGAMClassifier())
        for result in check_estimator(estimator, expected_failed_checks=CANNOT_APPLY, on_fail=None)
    )
    print(pd.crosstab(results["estimator"], results["status"]))
    for row in results[results["status"] != "passed"].itertuples():
        reason = CANNOT_APPLY.get(row.check_name, row.exception)
        print(f"{row.status}: {row.estimator}, {row.check_name}: {reason}")
    sys.exit(int((results["status"] == "failed").any()))
