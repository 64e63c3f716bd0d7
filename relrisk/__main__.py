"""`python -m relrisk`: the relative risk of death by class on the Titanic."""

import relrisk

if __name__ == "__main__":
    result = relrisk.GOP.from_formula(
        "died ~ class", relrisk.datasets.titanic(), rr="class*sex + age", nuisance="sex*age"
    ).fit()
    conditional = result.relative_risks(at={"sex": ["female", "male"], "age": 30})
    print(result.summary())
    print(f"\nRelative risks against 1st class, at age 30\n{conditional.round(4).to_string()}\n")
    print(result.standardize(), end="\n\n")
    print(relrisk.compare(result))
