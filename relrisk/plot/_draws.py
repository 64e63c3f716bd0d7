"""Posterior draws, and the estimates of a Monte Carlo study."""

import numpy as np

from relrisk._errors import listing, nearest
from relrisk._odds_product.estimators.bayes.results import BayesResults
from relrisk._results.interface import fit_of, sample_of
from relrisk._results.results import Results
from relrisk._typing import Chosen, Name
from relrisk.plot import _marks as marks
from relrisk.plot._canvas import Axes, canvas, name_axes, name_ticks, row_canvas
from relrisk.plot._fits import as_list
from relrisk.simulate import Study

_BLOCKS = {"nuisance": "Log odds product", "propensity": "Log odds of the treatment"}


def trace(result: Results, name: str | None = None, *, ax: Axes = None) -> Axes:
    """A coefficient's draws in order, with the chains side by side and the mean of each.

    Parameters
    ----------
    result : result
        That of `fit_bayes`.
    name : str, optional
        The coefficient; by default the first.
    ax : Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> result = relrisk.BinaryOP.from_formula("died ~ sex", titanic).fit_bayes(seed=1)
    >>> plot.trace(result).get_ylabel()
    'Log relative risk: sex[T.male]'
    """
    name = _coefficient(result, name, "trace")
    chains, checks = result.draws[name].unstack().to_numpy(), fit_of(result).details["diagnostics"]
    steps = np.arange(chains.size).reshape(chains.shape)
    title = f"{chains.shape[1]:,} draws a chain"
    if checks is not None:
        title += "; R-hat {r_hat:.3f}, effective size {ess_bulk:,.0f}".format(**checks.loc[name])
    with canvas(ax, 5.2, 2.4) as ax:
        for i, (x, chain) in enumerate(zip(steps, chains, strict=True)):
            ax.plot(x, chain, color=(marks.COLOURS[0], "0.65")[i % 2], linewidth=0.4)
        ax.hlines(chains.mean(axis=1), steps[:, 0], steps[:, -1], color="black", zorder=3)
        name_ticks(ax, "x", steps.mean(axis=1), range(len(chains)))
        ax.margins(x=0)
        name_axes(ax, "Chain", _measure(result, name), title)
    return ax


def posterior(
    result: Results, name: str | None = None, *, alpha: float = 0.05, ax: Axes = None
) -> Axes:
    """A coefficient's posterior, with its mean and its equal-tailed interval.

    Parameters
    ----------
    result, name, ax
        As in `trace`.
    alpha : float
        The default, 0.05, gives a 95% credible interval.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot
    >>> result = relrisk.BinaryOP.from_formula("died ~ sex", titanic).fit_bayes(seed=1)
    >>> plot.posterior(result, "nuisance:Intercept").get_xlabel()
    'Log odds product: Intercept'
    """
    name = _coefficient(result, name, "posterior")
    mean, (lower, upper) = result.params[name], result.conf_int(alpha).loc[name]
    density, edges = np.histogram(result.draws[name], 50, density=True)
    with canvas(ax, 4.6, 2.4) as ax:
        ax.stairs(density, edges, fill=True, color=marks.COLOURS[0], alpha=0.45, linewidth=0)
        for x, dashes in ((mean, "-"), (lower, "--"), (upper, "--")):
            ax.axvline(x, color="black", linestyle=dashes, linewidth=1)
        title = f"Mean {mean:.3g}; {100 * (1 - alpha):g}% interval {lower:.3g} to {upper:.3g}"
        name_axes(ax, _measure(result, name), "Posterior density", title.replace("-", "−"))
    return ax


def estimates(study: Study, names: Chosen = None, *, ax: Axes = None) -> Axes:
    """A Monte Carlo study's estimates: a histogram for each quantity, with the truth marked.

    Beside each are its coverage, its failed runs, and any estimates too far out to draw. The
    axis is a log one if all the quantities are ratios.

    Parameters
    ----------
    study : Study
        That of `simulate.study`.
    names : str or list of str, optional
        The quantities; by default all.
    ax : Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from relrisk import plot, simulate
    >>> population = simulate.Population.binary(rr=0.5, nuisance=-1)
    >>> def run(rng):
    ...     return relrisk.BinaryOP.from_formula("y ~ z", population.cohort(200, rng)).fit()
    >>> ax = plot.estimates(simulate.study(run, population.params, n_runs=10, seed=1))
    >>> [tick.get_text() for tick in ax.get_yticklabels()]
    ['z']
    """
    if not isinstance(study, Study):
        raise ValueError(f"plot.estimates needs a simulate.study, not {type(study).__name__}.")
    known = list(study.truth.index)
    names = known if names is None else [_known(name, known) for name in as_list(names)]
    found = study.estimates[names]
    truth = study.truth[names]
    measures = study.performance.loc[names]
    # A study measures ratios on the log scale, and that is its only word on which they are.
    ratios = np.allclose(np.log(found.where(found > 0)).std(), measures["sd"], 1e-9, 0, True)
    ratios = ratios and bool((truth > 0).all())
    link, back = (np.log, np.exp) if ratios else (np.asarray, np.asarray)
    first, third = link(found.quantile([0.25, 0.75]).to_numpy())
    values = link(found.to_numpy())
    far = np.abs(values - (first + third) / 2) > np.where(
        third > first, 5 * (third - first), np.inf
    )
    span = np.append(values[np.isfinite(values) & ~far], link(truth.to_numpy()))
    n_bins = int(np.clip(2 * np.sqrt(values.size), 10, 60))
    edges = back(np.histogram_bin_edges(span, n_bins) + np.linspace(-1e-9, 1e-9, n_bins + 1))
    notes = []
    for name, n_far in zip(names, far.sum(axis=0), strict=True):
        coverage, n_failed = measures["coverage"][name], found[name].isna().sum()
        parts = [f"covers {coverage:.1%}"] * bool(np.isfinite(coverage))
        parts += [f"{n:,} {what}" for n, what in ((n_failed, "failed"), (n_far, "far out")) if n]
        notes.append(", ".join(parts))
    with row_canvas(ax, names, notes, 0.6) as ax:
        ax.set_xscale("log" if ratios else "linear")
        rows = np.arange(len(names))
        for row, name in enumerate(names):
            marks.ridge(ax, row, found[name].dropna().to_numpy(), edges)
        ax.vlines(truth, rows - 0.45, rows + 0.35, color="black", label="truth")
        means = back(link(truth.to_numpy()) + measures["bias"].to_numpy())
        ax.plot(means, rows + 0.35, "^", color="black", markerfacecolor="white", label="mean")
        x_name = f"Estimated value of {names[0] if len(names) == 1 else 'each quantity'}"
        name_axes(ax, x_name, title="Line: the truth; triangle: the mean estimate")
    return ax


def _coefficient(result: Results, name: Name, figure: str) -> str:
    if not isinstance(result, BayesResults):
        raise ValueError(f"plot.{figure} needs the result of fit_bayes.")
    known = list(result.params.index)
    return known[0] if name is None else _known(name, known)


def _measure(result: Results, name: str) -> str:
    """A coefficient's name, with the scale that it is on."""
    block, _, term = name.partition(":")
    if block in _BLOCKS:
        return f"{_BLOCKS[block]}: {term}"
    difference = sample_of(result).spec.difference
    return f"{'Arctanh risk difference' if difference else 'Log relative risk'}: {name}"


def _known(name: Name, known: list[str]) -> str:
    if name not in known:
        raise ValueError(f"{name!r} is not among {listing(known, 20)}.{nearest(name, known)}")
    return name
