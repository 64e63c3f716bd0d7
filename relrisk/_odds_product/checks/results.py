"""`check()`, for the fits that have it."""

import pandas as pd

from relrisk._errors import NotApplicable
from relrisk._inference.maximum import find_maximum
from relrisk._numerics.progress import progress
from relrisk._odds_product.checks.advice import Advice
from relrisk._odds_product.checks.calibration import has_maximum
from relrisk._odds_product.checks.enlargement import unchanged
from relrisk._odds_product.checks.score_tests import AtMaximum
from relrisk._odds_product.checks.table import Row, as_frame, likelihood_checks
from relrisk._odds_product.risks.results import RiskResults
from relrisk._typing import Array


class CheckedResults(RiskResults):
    """A fit whose assumptions can be tested."""

    _method = "fit"

    @progress("Checking the model")
    def check(self) -> pd.DataFrame:
        """Test the assumptions of this fit against the data, and say what to change.

        The tests use the fit's weights, clusters and sampling design. They look only at the
        covariates that the model has, so they cannot find a confounder that was left out.

        Returns
        -------
        DataFrame
            With the columns ``statistic`` (chi-squared), ``df``, ``pvalue`` and ``advice``, and
            these rows. A row with 0 degrees of freedom had nothing to test.

            - ``calibration``: the fitted risks add up to the events seen at each level of the
              treatment, or follow their trend in a dose.
            - ``constant_ratio``: the relative risk (with ``rd=``, the risk difference) varies
              with the covariates no more than its formula allows.
            - ``nuisance_form``: the nuisance model lacks no square of a covariate, and no
              product of two.
            - ``dose_shape``, for a dose: its effect has the shape that the model gives it.

            Where the p-value is under 0.05, ``advice`` is Python code: a comment that says what
            is wrong, and a call that mends it. In that call, ``data`` stands for your table (for
            a model made from arrays, a table of them, named as in the summary), and an argument
            that you gave as a Series or an array stands under its own name.

        Examples
        --------
        >>> nhefs = relrisk.datasets.nhefs()
        >>> model = relrisk.BinaryOP.from_formula("death ~ qsmk", nhefs, nuisance="sex + age")
        >>> model.fit().check()["df"].to_dict()
        {'calibration': 1, 'constant_ratio': 2, 'nuisance_form': 2}
        """
        if self._sample.selection.tables is None:
            raise NotApplicable(
                "check() needs the fitted rows, which this result no longer holds: it was saved "
                "with remove_data=True, or from a Dask table. Fit the model again to check it."
            )
        return as_frame(self._checks())

    def _checks(self) -> dict[str, Row]:
        fitted = self._at_maximum(self._fit.estimate.params)
        if fitted is None:
            raise NotApplicable(
                "check() tests the model at the maximum of its likelihood, and these data give "
                "no finite one, as when a level has no events or a stratum has only events. "
                "Merge sparse categories, or remove their terms, and check that model."
            )
        return likelihood_checks(fitted, self._advice)

    def _at_maximum(self, start: Array | None) -> AtMaximum | None:
        found = find_maximum(self._sample.likelihood, start)
        if not has_maximum(found, self._sample.spec.blocks[0].stop):
            return None
        return AtMaximum(unchanged(self._sample), found, self._fit.covariance)

    @property
    def _advice(self) -> Advice:
        arguments = (self._fit.details or {}).get("arguments", {})
        model = type(self.model).__name__
        return Advice(self._sample, model, self._method, arguments, self._fit.covariance)
