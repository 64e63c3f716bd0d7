"""Save results under one set of library versions, and check that they open under another.

python .ci/exchange.py save FOLDER
other/python .ci/exchange.py open FOLDER
"""

import argparse
import json
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import log  # noqa: F401 (a formula names it)
from numpy.testing import assert_allclose

import relrisk

WRITER = runpy.run_path(str(Path(__file__).parents[1] / "tests/results/saved/write.py"))


def awkward_results():
    """Fits to what the libraries have changed: periods, dates, text and functions' homes."""
    data = WRITER["table"]()
    days = pd.date_range("2020-01-01", periods=len(data))
    indexes = {
        "years": pd.period_range("1850", periods=len(data), freq=pd.offsets.YearEnd()),
        "hours": pd.period_range("2020", periods=len(data), freq=pd.offsets.Hour()),
        "days": days,
        "zoned": days.tz_localize("Europe/Paris"),
        "durations": days - days[0],
        "names": pd.Index([f"person {i}" for i in data.index]),
        "nested": pd.MultiIndex.from_arrays([data["sex"], days]),
    }
    data = data.assign(day=days, band=pd.cut(data["dose"], [-1, 2, 5]))
    data = data.astype({"sex": "string", "arm": "category", "age": "Int64"})
    terms = "log(age) + pd.qcut(x, 3) + sex.str.upper() + I(arm == 'b') + day.dt.dayofweek + band"
    return {
        name: relrisk.BinaryOP.from_formula("y ~ z", data.set_axis(index), nuisance=terms).fit()
        for name, index in indexes.items()
    }


def answers(name, result, with_rows):
    """The figures that it gives, and the text."""
    if not name.startswith("awkward"):
        return WRITER["figures"](result, with_rows), str(result.summary())
    risks = result.predict()
    return {"risks": risks.tolist()}, [str(label) for label in risks.index.get_level_values(-1)]


def save(folder):
    folder.mkdir()
    results = {name: (each, "no-rows" in name) for name, each in WRITER["results"]().items()}
    results |= {f"{name}-no-rows": (each, True) for name, (each, _) in results.items()}
    results |= {f"awkward-{name}": (each, False) for name, each in awkward_results().items()}
    expected = {}
    for name, (result, remove_data) in results.items():
        result.save(folder / f"{name}.relrisk", remove_data=remove_data)
        expected[name] = answers(name, result, not remove_data)
    (folder / "expected.json").write_text(json.dumps(expected))


def check(folder):
    expected = json.loads((folder / "expected.json").read_text())
    for name, (figures, text) in expected.items():
        result = relrisk.load(folder / f"{name}.relrisk")
        found, shown = answers(name, result, not name.endswith("no-rows"))
        assert shown == text, f"{name} showed\n{text}\nbut now shows\n{shown}"
        for what, values in figures.items():
            assert_allclose(found[what], values, rtol=1e-6, atol=1e-9, err_msg=f"{name}: {what}")
    print(f"{len(expected)} files open under NumPy {np.__version__} and pandas {pd.__version__}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["save", "open"])
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    {"save": save, "open": check}[arguments.action](arguments.folder)
