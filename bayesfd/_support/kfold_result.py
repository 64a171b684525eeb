"""ArviZ's result, printed as what it is. This imports ArviZ."""

from bayesfd._support import compat


class KFoldResult(compat.loo_class()):  # type: ignore[misc]
    def __str__(self) -> str:
        folds = len(set(self["elpd_i"]["fold"].values.tolist()))
        return (
            f"Computed by {folds}-fold cross-validation of {self['n_data_points']} rows.\n\n"
            f"{'':10} Estimate       SE\n"
            f"elpd_kfold {self['elpd']:8.2f} {self['se']:8.2f}\n"
            f"p_kfold    {self['p']:8.2f}        -"
        )

    __repr__ = __str__
    _repr_html_ = _repr_latex_ = None
