"""`python -m relrisk`: the README's example, the risk of death by class on the Titanic."""

import relrisk

if __name__ == "__main__":
    titanic, columns = relrisk.datasets.titanic(), ["estimate", "lower", "upper"]
    model = relrisk.GOP.from_formula(
        "died ~ class", titanic, rr="class*sex + age", nuisance="sex*age"
    )
    result = model.fit()
    print("Conditional risk ratios against 1st class, at age 30, with 95% confidence limits")
    print(result.relative_risks(at={"age": 30})[columns].round(2), end="\n\n")
    print("Marginal risk ratios: everyone in that class, against everyone in 1st class")
    print(model.fit_marginal().ratios[columns].round(2), end="\n\n")
    table = relrisk.report.effects(
        "died ~ class", titanic, adjust="sex*age", rr="sex + age", labels={"died": "death"}
    )
    print(table, result.summary(), relrisk.compare(result), sep="\n\n")
