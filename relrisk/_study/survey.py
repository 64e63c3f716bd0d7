"""`Survey`: a complex sample, stated by its strata and units or by its replicate weights."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from relrisk._errors import check_choice, listing, warn
from relrisk._formulas.design import required_by
from relrisk._formulas.outcome import Outcome
from relrisk._inference.covariance import Covariance
from relrisk._inference.design_variance import ReplicateWeights, StratifiedUnits
from relrisk._study.drawn import Applied, drawn_reader, label_names, subject
from relrisk._study.survey_units import (
    Columns,
    Units,
    units_by_partition,
    units_in_memory,
    weighted,
)
from relrisk._tables.dask_table import Carried
from relrisk._tables.data_source import DataSource
from relrisk._tables.partitions import InMemory, Partitions
from relrisk._tables.table import Reader, Table
from relrisk._typing import Array, Label, Numbers, PerRow

_LONELY = ("raise", "adjust", "certainty", "average")
_KINDS = ("JK1", "JKn", "BRR", "Fay", "ACS", "bootstrap")


@dataclass(frozen=True, eq=False)
class Survey:
    """A complex survey design: weights with strata and sampling units, or replicate weights.

    Pass it as ``sampling=``. Confidence intervals and p-values use the t distribution on the
    design's degrees of freedom, which are the number of sampling units minus the number of strata.
    Joint tests use the adjusted F of Korn and Graubard (1990). Rows that a model drops, that
    `subset` leaves out, or whose weight is missing or zero stay in the design, as in a domain
    (subpopulation) analysis.

    Parameters
    ----------
    weights : str, Series or array, optional
        Sampling weights.
    strata : str, Series or array, optional
        The stratum of each row. By default there is one.
    psu : str, Series or array, optional
        The primary sampling unit of each row, which may be numbered within its stratum. By
        default each person is one.
    fpc : str, Series, array, number or mapping by stratum, optional
        The number of sampling units in each stratum's population, for the finite population
        correction. By default the units are taken as drawn with replacement.
    lonely : {"raise", "adjust", "certainty", "average"}
        What to do with a stratum that has a single sampling unit, as in R's survey package.
        ``"adjust"`` compares it with the mean of the whole sample, which is conservative;
        ``"certainty"`` says that it was sure to be chosen, and adds no variance; ``"average"``
        gives it the average variance of the other strata.
    replicates : list of str, DataFrame or array, optional
        The columns of replicate weights, in place of `strata` and `psu`. Each is a whole weight,
        like `weights`. The model is fitted again under each, and the variance is taken about the
        full sample's estimate.
    kind : {"JK1", "JKn", "BRR", "Fay", "ACS", "bootstrap"}, optional
        How the replicates were made, which the survey's documentation says. With R replicates,
        each squared deviation is multiplied by (R − 1)/R for ``"JK1"``, 1/R for ``"BRR"``,
        1/(R(1 − rho)²) for ``"Fay"``, 4/R for ``"ACS"`` and 1/(R − 1) for ``"bootstrap"``.
    rho : float, optional
        Fay's coefficient, for ``kind="Fay"``.
    scale : number or list, optional
        The multiplier of the squared deviations, if `kind` does not give it, or one multiplier for
        each replicate. ``"JKn"`` needs it: it is (n − 1)/n for a replicate from a stratum of n
        units.
    df : float, optional
        The degrees of freedom, if the survey's documentation states them. For replicate weights
        the default is one less than the rank of their matrix, as in R.

    Examples
    --------
    >>> survey = relrisk.Survey(weights="weight", strata="stratum", psu="psu")
    >>> result = relrisk.BinaryOP.from_formula(
    ...     "high_cholesterol ~ female", relrisk.datasets.nhanes(), sampling=survey
    ... ).fit()
    >>> print(f"{result.params['female']:.4f} ({result.bse['female']:.4f})", result.df["female"])
    0.2004 (0.0689) 16.0
    """

    weights: PerRow | None = None
    strata: PerRow | None = None
    psu: PerRow | None = None
    _: KW_ONLY
    fpc: PerRow | Mapping[Label, float] | None = None
    lonely: str = "raise"
    replicates: Sequence[str] | pd.DataFrame | Array | None = None
    kind: str | None = None
    rho: float | None = None
    scale: Numbers | None = None
    df: float | None = None

    def __post_init__(self) -> None:
        check_choice("lonely", self.lonely, _LONELY)
        if self.df is not None and not (isinstance(self.df, Real) and 1 <= self.df < np.inf):
            raise ValueError(
                f"df must be a finite number of at least 1, not {self.df!r}. For the normal "
                "distribution, pass use_t=False to the fit."
            )
        if self.replicates is None:
            if given := self._given("kind", "rho", "scale"):
                raise ValueError(f"{given[0]}= describes replicate weights; give replicates= too.")
            return
        if given := self._given("strata", "psu", "fpc") + ["lonely"] * (self.lonely != "raise"):
            raise ValueError(
                f"Replicate weights already hold the whole design, so leave {given[0]}= out."
            )
        if self.weights is None:
            raise ValueError("Replicate weights need the full sample's weights too, as weights=.")
        self._scales()

    def _given(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) is not None]

    def _replicate_columns(self) -> list[PerRow]:
        given = self.replicates
        if isinstance(given, pd.DataFrame):
            return [column for _, column in given.items()]
        if isinstance(given, np.ndarray) and given.ndim == 2:
            return list(given.T)
        names = list(given) if given is not None and pd.api.types.is_list_like(given) else []
        if len(set(map(str, names))) < len(names) or not all(isinstance(x, str) for x in names):
            raise ValueError("replicates must name each column of replicate weights once.")
        return names

    def _scales(self) -> Array:
        """The multiplier of each replicate's squared deviation."""
        n = len(self._replicate_columns())
        if n < 2:
            raise ValueError(
                "replicates must be a list of at least 2 column names, such as "
                '[name for name in data if name.startswith("repwt")].'
            )
        if self.kind is None and self.scale is None:
            raise ValueError(
                f"Say how the replicate weights were made with kind=, one of {listing(_KINDS)}. "
                "The survey's documentation tells which."
            )
        if self.kind is not None:
            check_choice("kind", self.kind, _KINDS)
        if self.rho is not None and (self.kind != "Fay" or self.scale is not None):
            raise ValueError('rho= can be used only with kind="Fay", and not together with scale=.')
        if self.scale is not None:
            scales = pd.to_numeric(np.ravel(self.scale), errors="coerce").astype(float)
            if len(scales) not in (1, n) or not (np.isfinite(scales) & (scales > 0)).all():
                raise ValueError(f"scale must be a number above 0, or {n} such numbers.")
            return scales * np.ones(n)
        if self.kind == "JKn":
            raise ValueError(
                'kind="JKn" needs scale=, with the multiplier of each replicate: (n - 1)/n if its '
                "stratum has n sampling units, which is 0.5 for strata of two."
            )
        if self.kind == "Fay" and not (isinstance(self.rho, Real) and 0 <= self.rho < 1):
            raise ValueError(
                f'kind="Fay" needs rho=, Fay\'s coefficient from 0 to under 1, not {self.rho!r}.'
            )
        others = {"JK1": (n - 1) / n, "ACS": 4 / n, "bootstrap": 1 / (n - 1)}
        return np.full(n, others.get(str(self.kind), 1 / n / (1 - (self.rho or 0)) ** 2))

    def _apply(
        self, source: DataSource, reader: Reader, tables: Partitions, outcome: Outcome
    ) -> Applied:
        if self.replicates is not None:
            return self._by_replicates(source, reader, tables)
        strata, psu = (label_names(source, x, getattr(self, x)) for x in ("strata", "psu"))
        by_row = self.fpc is not None and not isinstance(self.fpc, Real | Mapping)
        fpc = source.add("fpc", self.fpc) if by_row else None
        measured = required_by(outcome.expressions)
        signs = () if reader.weights is None else (reader.weights, *measured)
        carried = [*strata, *psu, *[fpc] * by_row, *(() if strata or psu else signs)]
        drawn = drawn_reader(reader, outcome.expressions * outcome.grouped, carried)
        columns = Columns(strata, psu, fpc, reader, drawn, signs)
        if isinstance(tables, InMemory):
            units = units_in_memory(columns, source, tables.part, (self.strata, self.psu))
        else:
            units = units_by_partition(columns, source)
        sampling = replace(units.sampling, scale=self._stratum_scales(units))
        design = describe_survey(sampling, units.held)
        if self.fpc is not None and not (sampling.scale * units.held).any():
            warn(
                "fpc says that every unit of the population was sampled, so the standard errors "
                "are 0. It must count the units in the population, not those in the sample. To "
                "generalize beyond this population, leave fpc= out."
            )
        facts = design.facts + (("Finite population", "corrected"),) * (self.fpc is not None)
        if n_lonely := int((sampling.sizes < 1.5).sum() * (self.lonely != "raise")):
            facts += (("Lonely units", f"{n_lonely:,} ({self.lonely})"),)
        keys = None if isinstance(tables, InMemory) else Carried((*strata, *psu))
        design = replace(design, clusters=keys, df=self.df or design.df, facts=facts)
        return Applied(tables.map(weighted), sampling, design)

    def _stratum_scales(self, units: Units) -> Array:
        """What multiplies the variance that each stratum would have with replacement."""
        sizes = units.sampling.sizes
        scale = np.ones(len(sizes)) if self.fpc is None else 1 - sizes / self._populations(units)
        lonely = (sizes < 1.5) & (scale > 0)
        others = (units.held > 0) & ~lonely
        if lonely.any() and (self.lonely == "raise" or lonely.all()):
            raise ValueError(
                f"{subject(units.labels, lonely)} has one primary sampling unit, which gives "
                "no variance. If you cut rows from the table, pass the whole table and subset= "
                "instead. Otherwise merge it with a similar stratum"
                + ("." if lonely.all() else ', or pass lonely="adjust" to the Survey.')
            )
        if self.lonely == "average":
            scale *= (units.held > 0).sum() / max(others.sum(), 1)
        return scale if self.lonely == "adjust" else scale * ~lonely

    def _populations(self, units: Units) -> Array:
        labels, (least, most) = units.labels, units.population
        if isinstance(self.fpc, Mapping):
            least = most = np.array([self.fpc.get(label, np.nan) for label in labels], dtype=float)
        elif isinstance(self.fpc, Real):
            least = most = np.full(len(labels), float(self.fpc))
        if (wrong := np.isnan(least)).any():
            raise ValueError(f"{subject(labels, wrong)} has no number in fpc; add it.")
        if (wrong := least < most).any():
            raise ValueError(
                f"{subject(labels, wrong)} has several values of fpc. It must be the same in "
                "all of a stratum's rows: the number of sampling units in its population."
            )
        if (wrong := least < units.sampling.sizes).any():
            first = wrong.argmax()
            raise ValueError(
                f"{subject(labels, [first])} has {units.sampling.sizes[first]:,.0f} sampling "
                f"units, but its fpc is {least[first]:g}. It must be the number of units in the "
                "population. If you have the sampling fraction, divide the number sampled by it."
            )
        return least

    def _by_replicates(self, source: DataSource, reader: Reader, tables: Partitions) -> Applied:
        given = enumerate(self._replicate_columns(), 1)
        carried = Carried(tuple(source.add(f"replicate {i}", x) for i, x in given), "replicates")
        reader = replace(reader, carried=(*reader.carried, *carried.names))
        parts = source.parts(reader.names).map(reader.read)
        found = parts.scan(partial(_replicate_totals, carried, isinstance(tables, InMemory)))
        grams, sums, weights, factors = zip(*found, strict=True)
        if not 2 / 3 < (ratio := np.mean(sum(sums)) / sum(weights)) < 3 / 2:
            warn(
                f"The replicate weights sum to {ratio:.3g} times the full weights, on average, so "
                "the standard errors are probably wrong. If the columns hold multipliers, multiply "
                "each by the full weights first."
            )
        sizes = np.linalg.eigvalsh(sum(grams))
        scales, df = self._scales(), self.df or int((sizes > 1e-10 * sizes[-1]).sum()) - 1
        description = f"{len(scales):,} {self.kind or 'survey'} replicates"
        keys = None if isinstance(tables, InMemory) else carried
        design = Covariance("HC0", None, 1.0, description, keys, df, use_t=True)
        return Applied(tables, ReplicateWeights(factors[0], scales), design)


def _replicate_totals(
    carried: Carried, keep: bool, table: Table
) -> tuple[Array, Array, float, Array | None]:
    """The Gram matrix and the sums of the replicate weights, the full sum, and the factors."""
    factors, weights = carried.read(table), weighted(table).weight
    assert weights is not None
    whole = factors * weights
    return whole @ whole.T, whole.sum(axis=1), weights.sum(), factors if keep else None


def describe_survey(sampling: StratifiedUnits, held: Array) -> Covariance:
    """`held` counts each stratum's units that have some of the used rows."""

    def count(used: float, drawn: float) -> str:
        return f"{used:,.0f}" + f" of {drawn:,.0f}" * bool(used < drawn)

    n_units, n_strata = float(held.sum()), int((held > 0).sum())
    facts = (
        ("Strata", count(n_strata, len(held))),
        ("Sampling units", count(n_units, sampling.sizes.sum())),
    )
    return Covariance("HC0", None, 1.0, "survey", None, n_units - n_strata, True, facts)
