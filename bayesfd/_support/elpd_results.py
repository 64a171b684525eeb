"""ArviZ's result where no importance weights were used, printed as what it is. Its Pareto k are
NaN. This imports ArviZ."""

from bayesfd._support import compat


class _Unweighted(compat.loo_class()):  # type: ignore[misc]
    def _text(self, how: str, suffix: str) -> str:
        return (
            f"Computed {how} of {self['n_data_points']} {self['elpd_i'].dims[0]}s.\n\n"
            f"{'':10} Estimate       SE\n"
            f"{'elpd_' + suffix:10} {self['elpd']:8.2f} {self['se']:8.2f}\n"
            f"{'p_' + suffix:10} {self['p']:8.2f}        -"
        )

    def __repr__(self) -> str:
        return str(self)

    _repr_html_ = _repr_latex_ = None


class KFoldResult(_Unweighted):
    def __str__(self) -> str:
        folds = len(set(self["elpd_i"]["fold"].values.tolist()))
        return self._text(f"by {folds}-fold cross-validation", "kfold")


class ClosedFormResult(_Unweighted):
    def __str__(self) -> str:
        return self._text("in closed form, by leaving out each", "loo")
