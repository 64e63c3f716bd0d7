import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier
from support import cohort, make

import relrisk

LOGISTIC = LogisticRegression(C=1e6)


class Fixed(BaseEstimator):
    """Predicts from its first column alone, and logs what it is shown."""

    log = []

    def fit(self, x, y, sample_weight=None):
        self.seen_ = x, y, sample_weight
        return self

    def predict_proba(self, x):
        Fixed.log.append((*self.seen_, x))
        chance = special.expit(0.5 * x[:, 0] + 0.2)
        return np.c_[1 - chance, chance]


def test_errors_are_those_of_the_efficient_influence_function():
    data = cohort()
    model = relrisk.BinaryOP.from_formula("y ~ z", data, nuisance="x")
    found = model.fit_marginal(outcome_learner=Fixed(), propensity_learner=Fixed()).risks
    logits, y = 0.5 * data["x"] + 0.2, data["y"]
    for z, chance in enumerate(special.expit([-logits, logits])):
        h = (data["z"] == z) / chance
        shift = optimize.brentq(lambda e, h: h @ (y - special.expit(logits + e)), -3, 3, h)
        risks = special.expit(logits + shift)
        error = np.linalg.norm(risks - risks.mean() + h * (y - risks)) / len(y)
        assert_allclose(found.iloc[z, :2], [risks.mean(), error], rtol=1e-8)


def test_folds_keep_clusters_whole_and_learners_see_columns_and_weights():
    data = cohort().assign(site=np.arange(400) % 40)
    model = relrisk.BinaryOP.from_formula("y ~ z", data, nuisance="x + site", weights="w")
    Fixed.log.clear()
    model.fit_marginal(outcome_learner=Fixed(), cov_type="cluster", cov_kwds={"groups": "site"})
    assert len(Fixed.log) == 5 * 2
    for train, y, weights, test in Fixed.log:
        rows = data[~data["site"].isin(test[:, 1])]
        assert_allclose(np.c_[train, y], rows[["x", "site", "z", "y"]])
        assert_allclose(weights, rows["w"] / data["w"].mean())


def test_a_logistic_learner_is_near_the_formulas_and_counts_are_split():
    table = cohort(3000).groupby(["arm", "sex"])["y"].agg(cases="sum", people="size").reset_index()
    table["others"] = table["people"] - table["cases"]
    model = relrisk.GOP.from_formula("cases + others ~ arm", table, nuisance="sex")
    learned = model.fit_marginal(outcome_learner=LOGISTIC, propensity_learner=LOGISTIC, seed=0)
    assert_allclose(learned.risks, model.fit_marginal().risks, atol=2e-3)
    assert not hasattr(LOGISTIC, "coef_")


def test_repeats_give_medians_and_a_seed_repeats_them():
    model, tree = make("binary"), DecisionTreeClassifier(max_depth=2, splitter="random")
    rng = np.random.default_rng(3)
    singles = [model.fit_marginal(outcome_learner=tree, seed=rng) for _ in range(3)]
    values, errors = np.array([(each.params.iloc[0], each.bse.iloc[0]) for each in singles]).T
    result = model.fit_marginal(outcome_learner=tree, repeats=3, seed=3)
    assert np.ptp(values) > 0
    assert_allclose(result.params, np.median(values))
    assert_allclose(result.bse**2, np.median(errors**2 + (values - np.median(values)) ** 2))
    file = io.BytesIO()
    result.save(file)
    loaded = relrisk.load(io.BytesIO(file.getvalue()))
    assert "DecisionTreeClassifier" in str(loaded.summary())
    assert_allclose(loaded.bootstrap(3, seed=1).draws, result.bootstrap(3, seed=1).draws)


def test_a_pipeline_takes_weights_in_its_last_step():
    model = make("binary", weights="w")
    result = model.fit_marginal(
        propensity_learner=make_pipeline(StandardScaler(), LOGISTIC), seed=0
    )
    assert_allclose(
        result.params, model.fit_marginal(propensity_learner=LOGISTIC, seed=0).params, atol=1e-3
    )


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"weights": "w"}, {"outcome_learner": KNeighborsClassifier()}, "sample_weight"),
        ({}, {"outcome_learner": LinearRegression()}, "predict_proba"),
        ({}, {"outcome_learner": LogisticRegression}, r"LogisticRegression\(\)"),
        ({"propensity": "1"}, {"propensity_learner": LOGISTIC}, "no covariates"),
        ({}, {"propensity_learner": DecisionTreeClassifier()}, "min_propensity=0.01"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(ValueError, match=message):
        make("binary", **changes).fit_marginal(**options)
