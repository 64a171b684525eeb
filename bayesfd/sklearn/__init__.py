"""Estimators for scikit-learn's pipelines, cross-validation and searches."""

try:
    from sklearn.utils.validation import validate_data as _validate_data  # noqa: F401  (new in 1.6)
except ImportError as error:
    raise ImportError(
        "bayesfd.sklearn needs scikit-learn 1.6.1 or later. Install it with "
        "pip install 'scikit-learn>=1.6.1', or as bayesfd's extra 'sklearn'."
    ) from error

from bayesfd.sklearn._classifier import FGAMClassifier
from bayesfd.sklearn._fpca import FPCATransformer
from bayesfd.sklearn._regressor import FGAMRegressor

__all__ = ["FGAMClassifier", "FGAMRegressor", "FPCATransformer"]
