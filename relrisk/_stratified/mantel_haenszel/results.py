"""A binary exposure's effect, pooled over strata."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from relrisk._errors import listing, warn
from relrisk._formulas.advice import Destination
from relrisk._formulas.treatment import Treatment
from relrisk._formulas.treatment_coding import Coding
from relrisk._formulas.variables import Variables
from relrisk._numerics.progress import progress
from relrisk._records import record
from relrisk._results import storage
from relrisk._results.effects.meaning import describe
from relrisk._results.effects.uncertainty import Normal, table_columns
from relrisk._results.summary import Grid, Summarized, Summary, facts_grid, frame_grid
from relrisk._stratified.mantel_haenszel import equations as tables
from relrisk._stratified.mantel_haenszel.equations import MEASURES
from relrisk._study.options import RowOptions
from relrisk._study.reading import read_study
from relrisk._tables.groups import as_groupings
from relrisk._typing import Array, File, Label, PerRow, TableLike

_SCALES = ("ratio", "linear", "ratio")
_CELLS = ("exposed_cases", "exposed_noncases", "unexposed_cases", "unexposed_noncases")
_MOST_SHOWN = 20  # strata in a summary


@record("mantel-haenszel results")
@dataclass(frozen=True, eq=False, repr=False)
class MantelHaenszelResults(Summarized):
    """The pooled effects and tests that `mantel_haenszel` returns.

    Its tables of effects have ``estimate``, ``std_err`` (of the log, for a ratio), ``lower``,
    ``upper`` and Wald's ``pvalue``. Where zero cells leave no interval, the last four are NaN.

    Attributes
    ----------
    counts : DataFrame
        Each stratum's 2 × 2 table, as a row.
    statistic, pvalue : float
        The Mantel-Haenszel chi-squared test of no effect in any stratum. For matched pairs, it is
        McNemar's test.
    homogeneity : DataFrame
        For each measure, the ``statistic``, ``df`` and ``pvalue`` of a score test that it is the
        same in all strata. The p-value is NaN where the strata are too sparse for the test.
    nobs : float
        The number of people.

    Examples
    --------
    >>> result = relrisk.mantel_haenszel("died ~ sex", titanic, strata="class")
    >>> round(result.statistic, 1)
    350.0
    """

    counts: pd.DataFrame
    _correction: bool
    _facts: tuple[tuple[str, str], ...]

    @property
    def statistic(self) -> float:
        return tables.association(self._cells, self._correction)

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(1, self.statistic))

    @property
    def homogeneity(self) -> pd.DataFrame:
        pooled = zip(MEASURES, tables.pool(self._cells)[0], strict=True)
        tests = [tables.homogeneity(self._cells, *each) for each in pooled]
        return pd.DataFrame(tests, list(MEASURES), ["statistic", "df", "pvalue"])

    @property
    def nobs(self) -> float:
        return self.counts.to_numpy().sum().item()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The pooled ``risk_ratio``, ``risk_difference`` and ``odds_ratio``, a row each.

        Parameters
        ----------
        alpha : float
            Significance level. The default, 0.05, gives 95% confidence intervals.

        Examples
        --------
        >>> result = relrisk.mantel_haenszel("died ~ sex", titanic, strata="class")
        >>> result.summary_frame()["estimate"].round(2).to_dict()
        {'risk_ratio': 2.72, 'risk_difference': 0.5, 'odds_ratio': 11.92}
        """
        return self._effects(self._cells[:, None], alpha, list(MEASURES))

    def crude(self, alpha: float = 0.05) -> pd.DataFrame:
        """The same table as `summary_frame`, but unadjusted: the strata are ignored.

        Examples
        --------
        >>> result = relrisk.mantel_haenszel("died ~ sex", titanic, strata="class")
        >>> result.crude()["estimate"].round(2).to_dict()
        {'risk_ratio': 2.97, 'risk_difference': 0.54, 'odds_ratio': 11.31}
        """
        return self._effects(self._cells.sum(axis=1)[:, None, None], alpha, list(MEASURES))

    def by_stratum(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each stratum's own effects, indexed by measure and then by stratum.

        Examples
        --------
        >>> result = relrisk.mantel_haenszel("died ~ sex", titanic, strata="class")
        >>> result.by_stratum().loc["risk_ratio", "estimate"].round(1).to_dict()
        {'1st': 19.0, '2nd': 7.5, '3rd': 1.7}
        """
        labels = pd.concat(dict.fromkeys(MEASURES, self.counts), names=["measure"]).index
        return self._effects(self._cells[..., None], alpha, labels)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A printable summary: the pooled and crude effects, the tests, and the strata if few.

        Examples
        --------
        >>> print(relrisk.mantel_haenszel("died ~ sex", titanic, strata="class").summary())
        Mantel-Haenszel...
        """
        cells, homogeneity = self._cells, self.homogeneity
        facts = [
            *self._facts,
            ("Events", f"{cells[::2].sum():,.0f}"),
            ("Strata", f"{len(self.counts):,}"),
            ("Strata with an empty margin", f"{(~tables.informative(cells)).sum():,}"),
            ("Strata with a zero cell", f"{(cells == 0).any(axis=0).sum():,}"),
        ]
        tests = homogeneity.rename("same {}".format)
        name = "no effect" + ", continuity-corrected" * self._correction
        tests = pd.concat(
            [pd.DataFrame([(self.statistic, 1, self.pvalue)], [name], tests.columns), tests]
        )
        level = f"{100 * (1 - alpha):g}% intervals; a ratio's std_err is of its log"
        grids = [
            facts_grid("Mantel-Haenszel analysis", facts),
            frame_grid(f"Pooled ({level})", self.summary_frame(alpha)),
            frame_grid("Crude", self.crude(alpha)),
            frame_grid("Chi-squared tests", tests),
        ]
        notes = [*self._troubles(), "In a case-control study, only the odds ratio has meaning."]
        if (homogeneity["statistic"].notna() & homogeneity["pvalue"].isna()).any():
            notes.append("A test of homogeneity has no p-value where the strata are too sparse.")
        return Summary(grids + self._strata_grids(), notes)

    def save(self, path: File, remove_data: bool = False) -> None:
        """Write a file that `relrisk.load` opens. It holds the counts, and never the rows.

        Examples
        --------
        >>> import io
        >>> relrisk.mantel_haenszel("died ~ sex", titanic, strata="class").save(io.BytesIO())
        """
        storage.save(self, path)

    @property
    def _cells(self) -> Array:
        return self.counts.to_numpy(float).T

    def _effects(self, cells: Array, alpha: float, index: pd.Index) -> pd.DataFrame:
        """Each measure in turn, of each group of strata."""
        parts = [
            table_columns(Normal(values, errors), scale, alpha, True)
            for values, errors, scale in zip(*tables.pool(cells), _SCALES, strict=True)
        ]
        columns = {
            key: np.concatenate([part[key] for part in parts]) for key in parts[0] if key != "df"
        }
        table = pd.DataFrame(columns, index).rename_axis(columns=self.counts.columns.name)
        facts = dict(self._facts)
        return describe(table, None, facts["Reference"], event=facts["Event"], nobs=self.nobs)

    def _strata_grids(self) -> list[Grid]:
        if not 1 < len(self.counts) <= _MOST_SHOWN:
            return []
        a, b, c, d = self._cells
        shown = self.by_stratum()["estimate"].to_numpy().reshape(len(MEASURES), -1)
        columns = {
            name: [f"{x:.10g}/{x + y:.10g}" for x, y in zip(*arm, strict=True)]
            for name, arm in (("exposed", (a, b)), ("unexposed", (c, d)))
        }
        frame = pd.DataFrame(columns | dict(zip(MEASURES, shown, strict=True)), self.counts.index)
        return [frame_grid("By stratum (cases/people)", frame)]

    def _troubles(self) -> list[str]:
        lacking = np.array(MEASURES)[np.isnan(tables.pool(self._cells)[1])].tolist()
        if not lacking:
            return []
        return [
            f"Zero cells leave the pooled {listing(lacking)} with no interval or p-value; nothing "
            "was added to them. For limits, use fit_firth() of BinaryOP, or "
            'conf_int(method="profile") of ConditionalLogit.'
        ]


def _direction(exposure: Treatment) -> str | None:
    """Which level is compared with which, unless that is 1 with 0."""
    levels, base = exposure.variables[0].levels, exposure.baseline
    if tuple(levels) == (0, 1) and base == 0:
        return None
    return f"{exposure.labels[0]}: {levels[1 - base]} vs {levels[base]}"


@progress("Pooling the strata")
def mantel_haenszel(
    formula: str,
    data: TableLike,
    *,
    strata: PerRow | None = None,
    event: Label = None,
    reference: Label = None,
    freq_weights: PerRow | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    correction: bool = False,
) -> MantelHaenszelResults:
    """The Mantel-Haenszel risk ratio, risk difference and odds ratio of a binary exposure.

    The confidence intervals are valid both for a few large strata and for many small ones, down to
    matched pairs. Their variances are those of Greenland and Robins (1985), Sato (1989), and
    Robins, Breslow and Greenland (1986). Nothing is ever added to a zero cell.

    Parameters
    ----------
    formula : str
        ``"case ~ exposed"``, or ``"cases + noncases ~ exposed"`` for grouped counts.
    data : table
        A pandas or polars data frame, a pyarrow table or a dict of columns.
    strata : str, list of str, Series or array, optional
        Each row's stratum; or several columns, whose combinations are the strata. Without it,
        all rows are one stratum.
    event : optional
        The outcome's label for a case.
    reference : optional
        The value of the exposure that means unexposed. By default it is the first in order, unless
        that one is "exposed". The heading of each table shows the direction of the comparison,
        unless it is 1 against 0.
    freq_weights : str, Series or array, optional
        How many people of its stratum each row stands for.
    subset : str, Series or array, optional
        The rows to use: True or False for each row, the name of such a column, or index labels.
    missing : {"drop", "raise"}
        What to do with a row that lacks its outcome or exposure.
    correction : bool
        Whether the test of no effect has a continuity correction.

    Returns
    -------
    MantelHaenszelResults
        With ``summary()``, ``summary_frame()``, ``crude()``, ``by_stratum()`` and the tests.

    Examples
    --------
    >>> result = relrisk.mantel_haenszel(
    ...     "cases + noncases ~ vaccinated", relrisk.datasets.bcg(), strata="trial"
    ... )
    >>> result.summary_frame()["estimate"].round(4).to_dict()
    {'risk_ratio': 0.6353, 'risk_difference': -0.0033, 'odds_ratio': 0.6229}
    """
    options, variables = RowOptions.among(locals()), Variables(formula, data)
    named = [each for each in as_groupings(strata) if isinstance(each, str)]
    each_own = "by_stratum() of the result has each stratum's own effect"
    codes = variables.treatment(
        Destination("strata={columns}", "binary", columns=named, interactions=each_own)
    )
    study = read_study(variables, options, codes)
    outcome, selection = study.outcome, study.selection
    exposure = study.treatment(Coding("binary", reference), codes)
    if reference is None and str(exposure.reference).strip().casefold() == "exposed":
        # That label sorts before "unexposed", but cannot be the one for the unexposed.
        other = exposure.variables[0].levels[1 - exposure.baseline]
        if not exposure.expressions[0].categorical:
            exposure = study.treatment(Coding("binary", other), codes)
    table = selection.table("mantel_haenszel")
    stratum, labels = np.zeros(len(table), int), pd.Index(["all"], name="stratum")
    if strata is not None:
        stratum, labels = selection.groups(strata, "strata")
    cell = 2 * (exposure.codes(table) == exposure.baseline) + (outcome.values(table) == 0)
    counts = np.bincount(4 * stratum + cell, table.count, 4 * len(labels)).reshape(-1, 4)
    if not tables.compared(counts.T).any():
        raise ValueError(
            f"None of the {len(labels):,} strata has both levels of {exposure.name}, so there is "
            "nothing to compare. Use coarser strata, which do not determine the exposure."
        )
    if (counts == counts.round()).all():
        counts = counts.astype(np.int64)
    facts = [
        ("Event", outcome.event),
        ("Exposure", exposure.name),
        ("Reference", exposure.reference),
        *selection.facts(),
    ]
    frame = pd.DataFrame(counts, labels, pd.Index(_CELLS, name=_direction(exposure)))
    result = MantelHaenszelResults(frame, bool(correction), tuple(facts))
    for note in result._troubles():
        warn(note)
    return result
