import io
import itertools

import numpy as np
import pandas as pd
import pytest

import relrisk
from relrisk import horvitz_thompson

VALUES = np.array([11.0, 20, 24, 245, 3])


def over_every_sample(samples, chances, method):
    """The mean and variance of the total, and the mean of its estimated variance."""
    drawn = np.array([np.isin(range(5), sample) for sample in samples])
    joint = drawn.T * chances @ drawn
    totals = [
        horvitz_thompson(VALUES[s], joint.diagonal()[s], joint[np.ix_(s, s)], method=method)
        for s in drawn
    ]
    estimates, variances = np.array([(each.estimate, each.variance) for each in totals]).T
    mean = chances @ estimates
    return mean, chances @ (estimates - mean) ** 2, chances @ variances


@pytest.mark.filterwarnings("ignore:The .* variance is negative")
@pytest.mark.parametrize(
    ("method", "sizes"),
    [
        ("horvitz-thompson", [2]),
        ("horvitz-thompson", [1, 2, 4]),
        ("sen-yates-grundy", [2]),
        ("sen-yates-grundy", [3]),
    ],
)
def test_unbiased_over_every_sample(method, sizes):
    samples = [s for size in sizes for s in itertools.combinations(range(5), size)]
    chances = np.random.default_rng(0).dirichlet(np.ones(len(samples)))
    mean, variance, estimated = over_every_sample(samples, chances, method)
    assert (mean, estimated) == pytest.approx((VALUES.sum(), variance), rel=1e-12)


def test_with_replacement_is_unbiased_for_draws_with_replacement():
    shares = np.array([0.1, 0.15, 0.2, 0.3, 0.25])
    samples = np.array(list(itertools.product(range(5), repeat=3)))
    totals = [horvitz_thompson(VALUES[s], 3 * shares[s]) for s in samples]
    estimated = shares[samples].prod(axis=1) @ [each.variance for each in totals]
    assert estimated == pytest.approx(shares @ (VALUES / shares - VALUES.sum()) ** 2 / 3)


def test_a_simple_random_sample_has_the_textbook_variance():
    joint, textbook = np.full((5, 5), 5 * 4 / (20 * 19)), 20**2 * VALUES.var(ddof=1) / 5
    np.fill_diagonal(joint, np.nan)
    for method in ("horvitz-thompson", "sen-yates-grundy"):
        total = horvitz_thompson(VALUES, 0.25, joint, method=method)
        assert total.variance == pytest.approx(0.75 * textbook)
        assert horvitz_thompson(np.full(5, 0.7), 0.25, joint, method=method).std_err < 1e-6
    frame = horvitz_thompson(VALUES, 0.25).summary_frame()
    reach = 1.959963985 * textbook**0.5
    np.testing.assert_allclose(
        frame.loc["total"], [1212, textbook**0.5, 1212 - reach, 1212 + reach]
    )


def test_labels_are_matched_and_the_result_saves():
    data = pd.DataFrame({"y": [10, 20, 5], "p": [0.5, 0.4, 0.3]}, list("abc"))
    joint = pd.DataFrame([[0, 0.15, 0.1], [0.15, 0, 0.11], [0.1, 0.11, 0]], data.index, data.index)
    plain, file = horvitz_thompson(*data.to_numpy().T, joint.to_numpy()), io.BytesIO()
    horvitz_thompson("y", data["p"][::-1], joint.iloc[::-1, [1, 0, 2]], data=data).save(file)
    assert vars(relrisk.load(file)) == vars(plain)
    assert "horvitz-thompson" in repr(plain)


def test_a_negative_variance_has_no_standard_error():
    with pytest.warns(UserWarning, match="negative"):
        total = horvitz_thompson([1, 1], 0.5, [[0.5, 0.05], [0.05, 0.5]])
    assert total.variance == pytest.approx(-28) and np.isnan(total.std_err)


@pytest.mark.parametrize(
    ("arguments", "method", "message"),
    [
        (([1, 2], [2, 4]), None, "1 / weights"),
        (([1, np.nan], 0.5), None, "values is missing or infinite in row 1"),
        (([1, np.inf], 0.5), None, "values is missing or infinite in row 1"),
        (([1, 2], [0.5, 0.5, 0.5]), None, "one value for each"),
        (([1], 0.5), None, "at least 2"),
        (("y", 0.5), None, "data="),
        (([1, 2], 0.5), "sen-yates-grundy", "joint="),
        (([1, 2], 0.5, np.eye(3)), None, "shape"),
        (([1, 2], 0.5, np.eye(2) / 2), None, "impossible"),
        (([1, 2], 0.5, [[0.4, 0.2], [0.2, 0.5]]), None, "diagonal"),
        (([1, 2], 0.5, [[0.5, 0.2], [0.1, 0.5]]), None, "symmetric"),
    ],
)
def test_refusals(arguments, method, message):
    with pytest.raises(ValueError, match=message):
        horvitz_thompson(*arguments, method=method)
