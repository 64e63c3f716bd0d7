"""A fit from Parquet, on Dask workers whose memory limit is below the size of the design.

python benchmarks/cluster.py [--rows 50000000] [--workers 2] [--limit 0.8]

The files go in a temporary folder, and take about 45 bytes a row.
"""

import argparse
import pickle
import resource
import tempfile
import time

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster
from speed import make_table, ours

PARTITION = 500_000  # rows


def write(folder, n_rows):
    for i, first in enumerate(range(0, n_rows, PARTITION)):
        part = make_table("narrow", min(PARTITION, n_rows - first), seed=i)
        part.drop(columns=["dose", "design"]).to_parquet(f"{folder}/{i}.parquet")


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def timed(label, call):
    start = time.perf_counter()
    found = call()
    print(f"{label}: {time.perf_counter() - start:.0f} s", flush=True)
    return found


def main(n_rows, n_workers, limit):
    workers = {"n_workers": n_workers, "threads_per_worker": 1, "memory_limit": f"{limit}GB"}
    with tempfile.TemporaryDirectory() as folder:
        write(folder, n_rows)
        with (
            LocalCluster(host="127.0.0.1", dashboard_address=None, **workers) as cluster,
            Client(cluster) as client,
        ):
            data = dd.read_parquet(folder)
            model = timed("from_formula", lambda: ours("BinaryOP", "narrow", data))
            result = timed("fit", model.fit)
            timed("standardize", result.standardize)
            peaks = client.run(peak_gb).values()
    n = len(result.params)
    sent = len(pickle.dumps((0.0, np.zeros(n), np.zeros((n, n)), np.eye(n))))
    print(f"\n{result.nobs:,} rows; converged: {result.converged}")
    print(f"The design is {8 * n * n_rows / 1e9:.1f} GB; each worker's limit is {limit} GB.")
    print(f"Peak memory: {max(peaks):.2f} GB in a worker, {peak_gb():.2f} GB in the client.")
    print(f"A partition's totals are {sent:,} bytes a pass.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--limit", type=float, default=0.8, help="each worker's memory, in GB")
    arguments = parser.parse_args()
    main(arguments.rows, arguments.workers, arguments.limit)
