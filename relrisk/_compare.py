"""Our fit beside the usual GLMs."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from relrisk._inference.confinement import Regressors
from relrisk._inference.covariance import LEVERAGED, Covariance, invert, matrix_root
from relrisk._inference.design_variance import Independent
from relrisk._numerics.basis import gram_roots, orthonormalize
from relrisk._numerics.blocks import inner
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import COHORT, Rows, with_losses
from relrisk._odds_product.risks.results import RiskResults
from relrisk._results.effects.uncertainty import Normal
from relrisk._results.interface import design_freedom, fit_of, sample_of
from relrisk._results.results import Results
from relrisk._results.summary import Grid, Summarized, Summary, frame_grid, number
from relrisk._tables.data_source import DataSource
from relrisk._typing import Array, Totals

PEERS = {
    "Poisson": ("Poisson", "Log", "log risk ratio"),
    "logistic": ("Binomial", "Logit", "log odds ratio"),
    "log-binomial": ("Binomial", "Log", "log risk ratio"),
}
_FIT_COLUMNS = ["scale", "converged", "llf", "aic", "max_risk", "risks_above_1"]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Summarized):
    """An odds-product fit beside three GLMs of the same rows, as `compare` returns it.

    Attributes
    ----------
    coefficients : DataFrame
        A row for each coefficient of the effect, with each model's ``estimate`` and ``std_err``.
        They are log risk ratios, or log odds ratios for logistic regression. An odds-product fit
        with ``rd=`` has arctanh risk differences.
    fits : DataFrame
        A row for each model: the ``scale`` of its coefficients, whether it ``converged``, its
        Bernoulli log-likelihood ``llf`` and ``aic``, its largest fitted risk ``max_risk``, and
        how many rows have ``risks_above_1``.

    Examples
    --------
    >>> relrisk.compare(titanic_fit).fits["scale"]["logistic"]
    'log odds ratio'
    """

    coefficients: pd.DataFrame
    fits: pd.DataFrame
    _notes: tuple[str, ...] = field(default=())

    def summary(self) -> Summary:
        """A printable summary of both tables, with notes on how to read them.

        Examples
        --------
        >>> "Effect coefficients" in relrisk.compare(titanic_fit).summary().as_text()
        True
        """
        body = [
            [name, *(f"{number(b)} ({number(se)})" for b, se in line.reshape(-1, 2))]
            for name, line in zip(
                self.coefficients.index, self.coefficients.to_numpy(), strict=True
            )
        ]
        effects = Grid("Effect coefficients (standard errors)", ["", *self.fits.index], body)
        return Summary([effects, frame_grid("Fits", self.fits)], self._notes)


@dataclass(frozen=True, eq=False)
class Peer:
    """A GLM's fit, with coefficients for the columns that it was given."""

    params: Array
    std_err: Array
    risks: Array
    rank: int
    trouble: str = ""
    root: Array | None = None  # of the covariance, if it converged


def compare(result: Results) -> Comparison:
    """Compare an odds-product fit with Poisson, logistic and log-binomial regression.

    Each is fitted as ``sm.GLM`` fits it, to the same rows and weights, with the terms of the effect
    and of ``nuisance``. They have robust (sandwich) standard errors, which use the fit's clusters
    or sampling design. A GLM that fails to converge is marked so in the table, and raises no error.

    Parameters
    ----------
    result : result
        A fit of `BinaryOP`, `GOP`, `MonotoneOP`, `SplineOP` or `CombinedCohortCaseControl`. For the
        last, the GLMs use the cohort rows alone.

    Returns
    -------
    Comparison
        With the frames ``coefficients`` and ``fits``.

    Examples
    --------
    >>> fits = relrisk.compare(titanic_fit).fits
    >>> (fits["max_risk"] > 1).to_dict()["Poisson"]
    True
    """
    peers, rows = fit_peers(result)
    spec, weighted = sample_of(result).spec, sample_of(result).selection.is_weighted
    names = list(spec.effect.names)
    columns = {"relrisk": (result.params[names].to_numpy(), result.bse[names].to_numpy())}
    scale = "arctanh risk difference" if spec.difference else "log risk ratio"
    risks = result.predict().dropna() if hasattr(result, "fittedvalues") else pd.Series([np.nan])
    llf, aic = (getattr(result, name, np.nan) for name in ("llf", "aic"))
    fits = {"relrisk": [scale, result.converged, np.nan if weighted else llf, aic, risks.max(), 0]}
    notes = [
        "Logistic coefficients are log odds ratios, which lie further from 0 than log risk ratios "
        "unless the outcome is rare. The GLMs have robust (sandwich) standard errors.",
        "llf is the Bernoulli log-likelihood of the fitted risks, which does not exist if one is "
        "above 1.",
    ]
    for name, peer in peers.items():
        columns[name] = peer.params[: len(names)], peer.std_err[: len(names)]
        llf = np.nan if weighted else _bernoulli(rows, peer.risks)
        above = int(rows.counts[peer.risks > 1].sum())
        fits[name] = [
            PEERS[name][2],
            not peer.trouble,
            llf,
            2 * peer.rank - 2 * llf,
            peer.risks.max(),
            above,
        ]
        notes += [f"The {name} fit {peer.trouble}."] * bool(peer.trouble)
    if (covariance := fit_of(result).covariance).kind in LEVERAGED or covariance.refits:
        notes.append(
            "The GLMs' standard errors are neither corrected for leverage nor found by refitting, "
            "as relrisk's are, so they tend to be smaller. That is no sign of a more precise "
            "estimate."
        )
    if spec.combined:
        notes.append(
            "The GLMs use the cohort rows alone. The llf of the combined model also includes its "
            "model of the exposure, so it cannot be compared with theirs."
        )
    coefficients = pd.DataFrame(
        np.vstack(list(columns.values())).T,
        names,
        pd.MultiIndex.from_product([list(columns), ["estimate", "std_err"]]),
    )
    return Comparison(
        coefficients, pd.DataFrame.from_dict(fits, "index", columns=_FIT_COLUMNS), tuple(notes)
    )


@progress("Fitting the GLMs")
def fit_peers(result: Results, names: Iterable[str] = PEERS) -> tuple[dict[str, Peer], Rows]:
    """The GLMs, whose columns are those of the model's `exog`; and their rows."""
    if not isinstance(result, RiskResults):
        raise ValueError(
            "compare needs the fit of BinaryOP, GOP, MonotoneOP, SplineOP or the combined model, "
            "such as the result of model.fit()."
        )
    sample, covariance = sample_of(result), fit_of(result).covariance
    sample.selection.table("compare")
    if covariance.sampling is None:  # of a posterior
        covariance = Covariance("HC0", Independent())
    rows = replace(sample.rows, designs=(sample.glm_design().T,))
    if rows.kind is not None:
        if not (cohort := rows.kind == COHORT).any():
            raise ValueError(
                "compare needs cohort rows, because a GLM cannot estimate risks from case-control "
                "or two-phase rows."
            )
        rows.designs[0][:, ~cohort] = 0
        rows = replace(rows, weight=rows.weights * cohort)
    # Orthonormal columns spare the GLMs any trouble with units.
    (root,), weight = gram_roots(rows)
    whitener, back = orthonormalize(root / np.sqrt(weight))
    aliased = np.abs((whitener.T @ back).diagonal() - 1) > 1e-6
    rows = replace(rows, designs=(whitener @ rows.designs[0],))
    with np.errstate(all="ignore"):
        peers = {name: _fit_peer(name, rows, whitener.T, covariance) for name in names}
    peers = {
        name: replace(p, std_err=np.where(aliased, np.nan, p.std_err)) for name, p in peers.items()
    }
    return peers, _weighty(rows)


def _weighty(rows: Rows) -> Rows:
    return rows if rows.weights.all() else rows.take(np.flatnonzero(rows.weights))


def peer_risks(
    name: str, peer: Peer, result: Results, frame: pd.DataFrame, positions: Array, alpha: float
) -> Array:
    """A GLM's risks and their limits in new rows: (3, treatments, rows). They may pass 1."""
    sample, df = sample_of(result), design_freedom(result)
    spec, reader, shown = sample.spec, sample.predictor().reader, sample.levels()
    table = DataSource(frame).parts(reader.names).map(reader.read).scan(lambda table: table)[0]
    loads = (positions - shown.positions[:, [shown.reference]]).T @ spec.effect.loads
    effects, nuisance = spec.effect.design.build(table), spec.nuisance.build(table)
    columns = np.array(
        [np.vstack([effects[spec.effect.columns] * own[:, None], nuisance]).T for own in loads]
    )
    values = columns @ peer.params
    errors = values * np.nan if peer.root is None else np.linalg.norm(columns @ peer.root, axis=2)
    back = special.expit if PEERS[name][1] == "Logit" else np.exp
    with np.errstate(over="ignore"):
        return back(np.array([values, *Normal(values, errors, df).limits(alpha)]))


def _irls(law: Any, rows: Rows, start: Array | None) -> tuple[Array, bool]:
    """The steps of ``GLM.fit``: the coefficients, and whether the deviance has settled.

    That method keeps many copies of the design. It also warns of troubles which are rows in our
    table, and to filter its warnings would be to change the filters of every other thread.
    """
    n_columns = len(rows.designs[0])
    mean = np.average(rows.outcome, weights=rows.weights)

    def work(params: Array | None, block: Rows) -> Totals:
        design, outcome = block.designs[0], block.outcome
        if params is None:  # statsmodels starts from risks, and not from coefficients
            risks = (outcome + (mean if type(law).__name__ == "Poisson" else 0.5)) / 2
        else:
            risks = law.fitted(params @ design)
        working = law.link.deriv(risks) * (outcome - risks)
        working += law.predict(risks) if params is None else 0
        weighted = design * block.weigh(law.weights(risks))
        deviance = law.deviance(outcome, risks, freq_weights=block.weights)
        return deviance, inner(weighted, design), weighted @ working

    params, previous = start, np.inf
    for _ in range(101):
        deviance, gram, pull = rows.total(partial(work, params), 2 * n_columns)
        if params is not None and abs(deviance - previous) <= 1e-10 + 1e-14 * abs(deviance):
            return params, True
        step = np.linalg.lstsq(np.asarray_chkfinite(gram), np.asarray_chkfinite(pull), rcond=-1)[0]
        params, previous = step if params is None else params + step, deviance
    assert params is not None
    return params, False


def _residuals(law: Any, params: Array, rows: Rows) -> tuple[Array, Array]:
    """Each row's score and observed information, by its linear predictor."""
    risks = law.fitted(params @ rows.designs[0])
    variance, slope = law.variance(risks), law.link.deriv(risks)
    score = (rows.outcome - risks) / (variance * slope)
    bend = law.link.deriv2(risks) / slope + law.variance.deriv(risks) / variance
    return score, law.weights(risks) + score * bend / slope


def _derivatives(law: Any, params: Array, rows: Rows) -> Totals:
    design, (score, information) = rows.designs[0], map(rows.weigh, _residuals(law, params, rows))
    return design @ score, inner(design * information, design)


def _scores(law: Any, params: Array, rows: Rows) -> Array:
    return rows.designs[0] * rows.if_seen(_residuals(law, params, rows)[0])


def _fit_peer(name: str, rows: Rows, to_named: Array, covariance: Covariance) -> Peer:
    from statsmodels.genmod import families

    family, link, _ = PEERS[name]
    law = getattr(families, family)(getattr(families.links, link)())
    known = replace(rows, weight=rows.if_seen(rows.weights), seen=None, losses=None)
    used, shown, rank = _weighty(known).merged, rows.weights > 0, to_named.shape[1]
    nothing, shares = np.full(len(to_named), np.nan), used.weights / used.weights.sum()
    failure = Peer(
        nothing, nothing, np.full(shown.sum(), np.nan), rank, "broke down before converging"
    )
    # The overall risk is a second chance, since statsmodels' own start can have risks above 1.
    for start in (None, used.designs[0] @ shares * law.link(shares @ used.outcome)):
        try:
            params, stopped = _irls(law, used, start)
        except (ValueError, np.linalg.LinAlgError):
            continue
        risks = law.fitted(params @ rows.designs[0])[shown]
        if name == "log-binomial" and not risks.max() < 1 - 1e-8:
            trouble = "did not converge: its risks reach or pass 1"
            failure = replace(failure, risks=risks, trouble=trouble)
            continue
        score, information = used.total(partial(_derivatives, law, params), 2 * rank)
        bread = to_named @ invert(information)
        scores = with_losses(rows, partial(_scores, law, params))
        root = bread @ matrix_root(covariance.variance(rows, scores, rank))
        for each in covariance.confined(Regressors(rows, lambda x: x.designs[0], rank), rank):
            root[each.involves(to_named)] = np.nan
        std_err = np.linalg.norm(root, axis=1)
        # IRLS stops when the deviance does, which it also does on the way to infinity.
        settled = ~(np.abs(bread @ score) >= 1e-2 * std_err) & np.isfinite(bread).all()
        trouble = "" if stopped and settled.all() else "did not converge"
        errors = np.where(settled, std_err, np.nan)
        return Peer(to_named @ params, errors, risks, rank, trouble, None if trouble else root)
    return failure


def _bernoulli(rows: Rows, risks: Array) -> float:
    if not risks.max() <= 1:
        return np.nan
    with np.errstate(divide="ignore"):
        return float(rows.weights @ np.log(np.where(rows.outcome > 0, risks, 1 - risks)))
