"""Cross-fitted predictions from scikit-learn classifiers (Chernozhukov et al. 2018)."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from relrisk._errors import check_count, optional
from relrisk._numerics.progress import progress
from relrisk._numerics.rows import Rows, group_totals
from relrisk._odds_product.estimators.marginal.columns import outcome_design, pick
from relrisk._odds_product.estimators.marginal.targeting import Learned, Setting
from relrisk._typing import Array, Seed

_EDGE = 1e-9  # keeps the logit of a risk of exactly 0 or 1 finite
_MOST_PEOPLE = 20_000_000


class Classifier(Protocol):
    def fit(self, *args: Any, **kwargs: Any) -> object: ...

    def predict_proba(self, *args: Any) -> Array: ...


@dataclass(frozen=True, eq=False)
class CrossFitting:
    outcome: Classifier | None
    propensity: Classifier | None
    folds: int
    repeats: int
    seed: Seed

    def __post_init__(self) -> None:
        check_count("folds", self.folds, 2)
        check_count("repeats", self.repeats)

    @property
    def learners(self) -> dict[str, Classifier]:
        both = {"outcome_learner": self.outcome, "propensity_learner": self.propensity}
        return {role: learner for role, learner in both.items() if learner is not None}

    def predict(
        self, setting: Setting, rows: Rows, units: Array | None, weighted: bool
    ) -> list[Learned]:
        """Those of each repeat. The rows of one of `units` stay in one fold."""
        for role, learner in self.learners.items():
            lost = rows.seen is not None and role == "outcome_learner"
            why = "weights for censoring or missing outcomes" * lost
            _check(role, learner, "sampling weights" if weighted else why)
        if self.propensity is not None and len(setting.columns.propensity) == 1:
            raise ValueError(
                "propensity_learner has no covariates to learn from. Name them in propensity=, "
                "or leave the learner out, as in a randomized trial."
            )
        origin = _people(rows)
        people = rows.take(origin)
        weights = people.weights / people.counts if weighted else None
        rng, found = np.random.default_rng(self.seed), []
        with progress("Cross-fitting", self.repeats * self.folds) as stage:
            for _ in range(self.repeats):
                fold = self._folds(setting, people, None if units is None else units[origin], rng)
                risks = np.zeros((setting.contrasts.shape[1], len(people)))
                shares = np.zeros((setting.family.n_levels, len(people)))
                for held in np.arange(self.folds)[:, None] == fold:
                    own = self._held_out(setting, people, weights, held, rng)
                    risks[:, held], shares[:, held] = own
                    stage.done += 1
                risks, shares = (group_totals(x, origin) / rows.counts for x in (risks, shares))
                logits = special.logit(risks.clip(_EDGE, 1 - _EDGE))
                found.append(
                    Learned(
                        None if self.outcome is None else logits,
                        None if self.propensity is None else shares,
                    )
                )
        return found

    def _folds(
        self, setting: Setting, people: Rows, units: Array | None, rng: np.random.Generator
    ) -> Array:
        """Units are dealt out in turn by their make-up, so that every fold sees every level."""
        units = (
            np.arange(len(people)) if units is None else np.unique(units, return_inverse=True)[1]
        )
        sizes = np.bincount(units)
        if len(sizes) < self.folds:
            raise ValueError(
                f"folds={self.folds} needs at least that many people, or clusters if there are "
                f"any, and there are {len(sizes)}. Use fewer folds."
            )
        kinds = np.bincount(units, 2 * setting.cell(people) + people.outcome) / sizes
        order = np.lexsort((rng.random(len(sizes)), kinds.round()))
        return (np.argsort(order) % self.folds)[units]

    def _held_out(
        self,
        setting: Setting,
        people: Rows,
        weights: Array | None,
        held: Array,
        rng: np.random.Generator,
    ) -> tuple[Array | float, Array | float]:
        """The risks and the propensities of the `held` rows, learnt from the others."""
        train, test = people.take(np.flatnonzero(~held)), people.take(np.flatnonzero(held))
        weights, columns = None if weights is None else weights[~held], setting.columns
        risks: Array | float = 0.0
        shares: Array | float = 0.0
        if self.outcome is not None:
            known, own = train, weights
            if train.seen is not None:
                kept = np.flatnonzero(train.seen)
                known, own = train.take(kept), (train.seen * (1 if own is None else own))[kept]
            events = known.outcome.astype(int)
            model = _Trained.of(self.outcome, setting.own_design(known), events, own, rng)
            levels = setting.contrasts.T[:, :, None]
            risks = np.array([model(outcome_design(columns, z, test), 2)[1] for z in levels])
        if self.propensity is not None:
            assert train.level is not None
            design = pick(columns.propensity, train)
            model = _Trained.of(self.propensity, design, train.level, weights, rng)
            shares = model(pick(columns.propensity, test), setting.family.n_levels)
        return risks, shares


@dataclass(frozen=True, eq=False)
class _Trained:
    learner: Classifier | None  # None if the rows had one class, which few learners accept
    classes: Array

    @classmethod
    def of(
        cls,
        learner: Classifier,
        design: Array,
        response: Array,
        weights: Array | None,
        rng: np.random.Generator,
    ) -> "_Trained":
        classes, codes = np.unique(response, return_inverse=True)
        if len(classes) == 1:
            return cls(None, classes)
        fresh = optional("sklearn.base", "learn").clone(learner)
        unseeded = [
            name
            for name, value in fresh.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        ]
        fresh.set_params(**dict.fromkeys(unseeded, int(rng.integers(2**31))))
        options = {} if weights is None else {str(_weight_keyword(fresh)): weights}
        fresh.fit(design[1:].T, codes, **options)  # without the intercept
        return cls(fresh, classes)

    def __call__(self, design: Array, n_classes: int) -> Array:
        shares = np.zeros((n_classes, design.shape[1]))
        found = (
            1 if self.learner is None else np.transpose(self.learner.predict_proba(design[1:].T))
        )
        shares[self.classes] = found
        if not np.isfinite(shares).all():
            raise ValueError(f"{type(self.learner).__name__} predicted probabilities that are NaN.")
        return shares


def _weight_keyword(learner: Any) -> str | None:
    """The argument of `fit` that takes weights; of a pipeline, its last step's."""
    if hasattr(learner, "steps"):
        name, last = learner.steps[-1]
        return (inner := _weight_keyword(last)) and f"{name}__{inner}"
    takes = optional("sklearn.utils.validation", "learn").has_fit_parameter
    # A search, such as GridSearchCV, hands its arguments on to the classifier within it.
    searched = hasattr(learner, "refit") and hasattr(learner, "estimator")
    if searched:
        return _weight_keyword(learner.estimator)
    return "sample_weight" if takes(learner, "sample_weight") else None


def _check(role: str, learner: Any, weights: str) -> None:
    if isinstance(learner, type):
        raise ValueError(f"{role} must be an instance: write {learner.__name__}().")
    name = type(learner).__name__
    if not (hasattr(learner, "fit") and hasattr(learner, "predict_proba")):
        raise ValueError(
            f"{role} must be a scikit-learn classifier that has predict_proba, such as "
            f"HistGradientBoostingClassifier(), not {name}."
        )
    if weights and _weight_keyword(learner) is None:
        raise ValueError(
            f"The rows have {weights}, and the {role} {name} cannot take them, because its "
            "fit has no sample_weight. Use one that can, such as HistGradientBoostingClassifier()."
        )


def _people(rows: Rows) -> Array:
    """The row of each person. A row's people must be free to fall in different folds."""
    counts = rows.counts
    if (counts != counts.round()).any() or counts.sum() > max(_MOST_PEOPLE, len(rows)):
        raise ValueError(
            "A learner needs counts written out as one row for each person, so they must be whole "
            f"numbers that add up to at most {_MOST_PEOPLE:,}. Use the formulas instead."
        )
    return np.arange(len(rows)).repeat(counts.astype(int))
