"""The result of `fit_bayes`."""

import sys
import threading
import warnings
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from relrisk._errors import NotApplicable, listing, optional, warn
from relrisk._odds_product.risks.results import RiskResults
from relrisk._records import record
from relrisk._results.summary import Grid, Summary, number
from relrisk._typing import Array

_MOST_RHAT, _LEAST_ESS = 1.01, 400  # Vehtari et al. (2021)
_IMPORTING = threading.Lock()


def _arviz() -> ModuleType:
    with _IMPORTING:
        if "arviz" not in sys.modules:
            # Its first import warns of changes to its own interface.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"\s*ArviZ", FutureWarning)
                optional("arviz", "bayes")
        return optional("arviz", "bayes")


def diagnose_chains(draws: Array, names: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """R-hat and effective sample sizes of (chains, draws, coefficients); and what is poor."""
    arviz = _arviz()
    with np.errstate(all="ignore"):
        lines = [
            [
                float(arviz.rhat(own)),
                float(arviz.ess(own, method="bulk")),
                float(arviz.ess(own, method="tail", prob=(0.05, 0.95))),
            ]
            for own in draws.transpose(2, 0, 1)
        ]
    table = pd.DataFrame(lines, names, ["r_hat", "ess_bulk", "ess_tail"])
    poor = table.index[~((table["r_hat"] < _MOST_RHAT) & (table["ess_bulk"] >= _LEAST_ESS))]
    note = (
        f"The chains have not converged: R-hat is not under {_MOST_RHAT}, or the effective sample "
        f"size is under {_LEAST_ESS}, for {listing(poor)}. Run more draws, in at least 2 chains, "
        "or give a tighter prior."
    )
    return table, [note] * bool(len(poor))


@record("bayes results")
class BayesResults(RiskResults):
    """The result of ``fit_bayes()``: draws from the posterior of an odds-product model.

    `params` and `bse` are posterior means and standard deviations. `conf_int` and the tables of
    effects give equal-tailed credible intervals, and a ``pvalue`` is twice the posterior
    probability of the less likely sign.

    Attributes
    ----------
    draws : DataFrame
        The drawn coefficients, indexed by chain and draw.

    Examples
    --------
    >>> posterior = relrisk.BinaryOP.from_formula("died ~ sex", titanic).fit_bayes(seed=1)
    >>> posterior.draws.shape
    (16000, 2)
    """

    @property
    def draws(self) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(
            map(range, self._chains.shape[:2]), names=["chain", "draw"]
        )
        return super().draws.set_axis(index)

    def diagnostics(self) -> pd.DataFrame:
        """Check that the chains have converged, with ArviZ.

        The table has each coefficient's ``r_hat``, which should be under 1.01, and its effective
        sample sizes ``ess_bulk`` and ``ess_tail``, which should be at least 400.

        Examples
        --------
        >>> model = relrisk.BinaryOP.from_formula("died ~ sex", titanic)
        >>> bool(model.fit_bayes(seed=1).diagnostics()["r_hat"].max() < 1.01)
        True
        """
        found = self._fit.details["diagnostics"]
        return (
            diagnose_chains(self._chains, list(self.params.index))[0]
            if found is None
            else found.copy()
        )

    def to_arviz(self) -> Any:
        """The draws for ArviZ: the variable ``params``, along the dimension ``coefficient``.

        Examples
        --------
        >>> model = relrisk.BinaryOP.from_formula("died ~ sex", titanic)
        >>> model.fit_bayes(seed=1).to_arviz().posterior["params"].shape
        (4, 4000, 2)
        """
        arviz, posterior = _arviz(), {"params": self._chains}
        labels = {
            "coords": {"coefficient": list(self.params.index)},
            "dims": {"params": ["coefficient"]},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior, **labels)
        return arviz.from_dict({"posterior": posterior}, **labels)

    def summary(self, *args: Any, **kwargs: Any) -> Summary:
        """The posterior in tables, with its diagnostics. It warns if they are poor.

        The arguments are those of `Results.summary`.

        Examples
        --------
        >>> posterior = relrisk.BinaryOP.from_formula("died ~ sex", titanic).fit_bayes(seed=1)
        >>> print(posterior.summary())
        Odds product model
        ...
        """
        if not self.converged:
            warn(self._fit.notes[0], ConvergenceWarning)
        return super().summary(*args, **kwargs)

    @property
    def _chains(self) -> Array:
        return super().draws.to_numpy().reshape(self._fit.details["chains"], -1, len(self.params))

    def _wald(self, matrix: Array) -> NoReturn:
        raise NotApplicable(
            "A Bayesian fit has no Wald test, so t_test, t_test_pairwise, f_test, wald_test and "
            "wald_test_terms are not offered. Compute the contrast from .draws."
        )

    def _facts(self) -> list[tuple[str, str]]:
        details, (chains, draws, _) = self._fit.details, self._chains.shape
        converged = (
            "not checked"
            if details["diagnostics"] is None
            else "yes"
            if self.converged
            else "NO: see the note"
        )
        return [
            *super()._facts()[:-2],
            ("Draws", f"{chains} chains of {draws:,}"),
            ("Accepted", f"{details['accepted']:.0%}"),
            ("Converged", converged),
        ]

    def _coefficient_grids(self, frame: pd.DataFrame) -> list[Grid]:
        found = self._fit.details["diagnostics"]
        checks = (
            [[]] * len(frame)
            if found is None
            else [[f"{r:.3f}", f"{n:.0f}"] for r, n, _ in found.to_numpy()]
        )
        values, grids = frame.to_numpy()[:, [0, 1, 4, 5]], []
        header = ["", "mean", "sd", *frame.columns[4:], *["R-hat", "ESS"] * (found is not None)]
        body = [
            [name, *map(number, line), *own]
            for name, line, own in zip(frame.index, values, checks, strict=True)
        ]
        with np.errstate(over="ignore"):
            ratios = [
                [name, *map(number, np.exp(line[[0, 2, 3]]))]
                for name, line in zip(frame.index, values, strict=True)
            ]
        for block in self._blocks():
            grids.append(Grid(block.title, header, body[block.where]))
            if block.ratio:
                grids.append(
                    Grid(block.ratio, ["", "exp(mean)", *header[3:5]], ratios[block.where])
                )
        return grids
