"""Save a result of every kind in the present format, with the figures that it must keep giving.

Run it once for each new format version: python tests/results/saved/write.py
"""

import json
import warnings
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import special  # noqa: F401 (a formula names it)

import relrisk
from relrisk._results.storage import FORMAT_VERSION

NEW = {"x": [0.3, -1], "age": [30, 60], "sex": ["male", "female"], "dose": [1.5, 2], "z": [1, 0]}
NEW["arm"] = ["b", "c"]
SETTINGS, SCORES = SimpleNamespace(cut=50), Counter(male=2)


def table(n=150):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=n).round(2), "age": rng.integers(20, 70, n)})
    for name, values in {
        "sex": ["female", "male"],
        "arm": ["a", "b", "c"],
        "dose": np.linspace(0, 4, 41),
        "z": [0, 1],
        "site": range(12),
        "design": ["cohort", "case-control", "two-phase"],
    }.items():
        data[name] = rng.choice(values, n)
    return data.assign(y=rng.binomial(1, 0.25 + 0.2 * data["z"]), w=1 + data["age"] / 50)


def results():
    data, binary = table(), relrisk.BinaryOP.from_formula
    plain = binary("y ~ z", data, rr="sex", nuisance="sex + x")
    splines = "bs(age, df=4) + np.log(age) + C(sex, Treatment('male'))"
    curved = "cr(age, df=3, constraints='center') + standardize(x) + I(x > x.mean())"
    survey = relrisk.Survey(weights="w", strata="sex", psu="site")
    replicates = np.transpose([data["w"] * (data["site"] % 4 != i) * 4 / 3 for i in range(4)])
    replicated = relrisk.Survey("w", replicates=replicates, kind="JK1")
    nested = relrisk.CaseControlSample(cohort_size=2000)
    empty = data.assign(y=data["y"] * data["z"])
    bcg = binary("cases + noncases ~ vaccinated", relrisk.datasets.bcg(), nuisance="C(trial)")
    spline = relrisk.SplineOP.from_formula
    followed = data.assign(
        status=np.select([data["y"] == 1, data["site"] < 3, data["site"] < 5], [1, 0, 2], 0),
        days=np.where(data["site"] < 9, 10 * data["age"], 900),
        y=data["y"].where(data["site"] != 7),
    )
    cox = {"event": 1, "followup": relrisk.Followup("days", 600, censored=0, censoring="x")}
    return {
        "categories": relrisk.GOP.from_formula(
            "y ~ arm", data, rr="center(x)", nuisance=splines, reference="b"
        ).fit("cluster", {"groups": "site"}),
        "dose": relrisk.MonotoneOP.from_formula("y ~ dose", data, nuisance=curved).fit(),
        "combined": relrisk.CombinedCohortCaseControl.from_formula(
            "y ~ z", data, design="design", nuisance="x"
        ).fit(),
        "survey": binary("y ~ z", data, rd="special.expit(x)", sampling=survey).fit(),
        "subgroups": binary("y ~ z", data, rr="I(age > SETTINGS.cut) + sex.map(SCORES)").fit(),
        "corrected": plain.fit("CR2", {"groups": "site"}),
        "jackknife": plain.fit("jackknife", {"groups": "site"}),
        "two-way": plain.fit("cluster", {"groups": ["site", "age"]}),
        "one-cluster": plain.fit("CR2", {"groups": data["site"].where(data["z"] == 0, -1)}),
        "replicates": binary("y ~ z", data, nuisance="x", sampling=replicated).fit(),
        "diverging": binary("y ~ z", empty).fit(),
        "firth": plain.fit_firth(),
        "robust": plain.fit_dr(),
        "marginal": plain.fit_marginal(by="sex"),
        "marginal-pooled": relrisk.pool(
            [binary("y ~ z", data[i:], nuisance="x").fit_marginal() for i in (0, 5, 9)]
        ),
        "spline": spline("y ~ np.log1p(dose)", data, nuisance="x", knots=1).fit(),
        "curve": spline("y ~ dose", data, nuisance="x", knots=1).fit_marginal(),
        "curve-pooled": relrisk.pool(
            [
                spline("y ~ dose", data[i:], knots=[2], bounds=(0, 4), reference=1).fit_marginal(
                    levels=[0.5, 3]
                )
                for i in (0, 5)
            ]
        ),
        "followup": binary("status ~ z", followed, nuisance="x", **cox).fit_marginal(),
        "unobserved": binary("y ~ z", followed, nuisance="x", observed="z + x").fit(),
        "partitioned-no-rows": binary("y ~ z", dd.from_pandas(data, 2)).fit(
            "cluster", {"groups": "site"}
        ),
        "bootstrap": plain.fit().bootstrap(10, seed=0),
        "bayes": plain.fit_bayes(draws=20, warmup=20, seed=0),
        "mixed": bcg.fit_mixed("trial"),
        "pooled": relrisk.pool([binary("y ~ z", data[i:], rr="x").fit() for i in (0, 5, 9)]),
        "structural": relrisk.MSM.from_formula("y ~ z", data, "z ~ x", sampling=nested).fit(),
        "matched": relrisk.ConditionalLogit.from_formula("y ~ z + x", data, strata="site").fit(),
        "stratified": relrisk.mantel_haenszel("y ~ z", data, strata="sex"),
        "total": relrisk.horvitz_thompson([10, 20], [0.5, 0.4]),
    }


def figures(result, with_rows):
    """What the result tells, as lists of numbers."""
    if hasattr(result, "summary_frame"):
        found = {"table": result.summary_frame()}
    else:
        found = {"params": result.params, "limits": result.conf_int(), "cov": result.cov_params()}
    if hasattr(result, "ratios"):
        found |= {name: getattr(result, name) for name in ("risks", "ratios", "differences")}
    elif hasattr(result, "relative_risks"):
        found["effects"] = result.relative_risks()
    if hasattr(result, "get_prediction"):
        found["predictions"] = result.predict(NEW, "rr")
    if hasattr(result, "tau"):
        found |= {"tau": result.tau_conf_int(), "studies": result.study_effects()}
    if with_rows and hasattr(result, "standardize") and "risks" not in found:
        found["standardized"] = result.standardize().risks
    return {name: np.ravel(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, expected = Path(__file__).with_name(f"version-{FORMAT_VERSION}"), {}
    folder.mkdir()  # a version's files are never rewritten
    for name, result in results().items():
        result.save(folder / f"{name}.relrisk")
        expected[name] = figures(result, "no-rows" not in name)
        if name in ("categories", "mixed", "structural", "curve", "followup"):
            result.save(folder / f"{name}-no-rows.relrisk", remove_data=True)
            expected[f"{name}-no-rows"] = figures(result, False)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
