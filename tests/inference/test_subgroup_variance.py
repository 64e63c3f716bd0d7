import numpy as np
import pytest
from numpy.testing import assert_allclose

import relrisk
from relrisk._inference.design_variance import Clusters, Independent, StratifiedUnits
from relrisk._inference.subgroup_variance import subgroup_variances
from relrisk._numerics.rows import Rows

RNG, N, GROUPS = np.random.default_rng(0), 600, 50
UNITS = np.arange(N) % 30


@pytest.mark.parametrize(
    "sampling",
    [Independent(), Clusters(UNITS), StratifiedUnits(UNITS, np.arange(30) % 4, np.ones(30))],
)
def test_they_are_the_blocks_of_the_whole_covariance(sampling):
    count = RNG.integers(1, 4, N).astype(float)
    designs, group = (RNG.normal(size=(4, N)), RNG.normal(size=(3, N))), RNG.permutation(N) % GROUPS
    rows = Rows(designs, np.zeros(N), weight=count * RNG.uniform(1, 2, N), count=count, group=group)
    through = RNG.normal(size=(GROUPS, 3, 4))
    found = subgroup_variances(
        sampling, rows, lambda b: b.designs[0], lambda b: b.designs[1], through, False
    )
    for g in range(GROUPS):

        def scores(block, g=g):
            return through[g] @ block.designs[0] + block.designs[1] * (block.group == g)

        assert_allclose(found[g], sampling.variance(rows, scores), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust", "HC3", "cluster", "CR2"])
def test_one_of_thousands_of_subgroups_is_as_it_is_among_two(cov_type):
    data = relrisk.datasets.flchain().assign(id=lambda frame: np.arange(len(frame)) // 2)
    model = relrisk.BinaryOP.from_formula("I(flc > 3) ~ sex", data, rr="age", nuisance="age")
    groups = {"groups": data["id"] % 40} if cov_type in ("cluster", "CR2") else None
    result = model.fit(cov_type, groups)
    many, two = result.standardize(by="id"), result.standardize(by=data["id"] == 1234)
    for name in ("risks", "ratios", "differences"):
        ours, right = getattr(many, name).xs(1234, level=1), getattr(two, name).xs(True, level=1)
        assert_allclose(ours, right, rtol=1e-9)
