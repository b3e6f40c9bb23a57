"""The time and memory of diagnose."""

import time

import dask.array as da
import pandas as pd
import xarray as xr

import xcolloc
from benchmarks.measure import best_times, peak_megabytes, report

STREAM = """
import dask, xcolloc
from benchmarks.diagnose import noise
with dask.config.set(num_workers=2):
    noise({steps}, 30).tc.diagnose().compute()
"""


def noise(steps: int, chunk: int) -> xr.Dataset:
    random, dims = da.random.default_rng(0), ("time", "lat", "lon")
    shape, chunks = (steps, 60, 100), (chunk, -1, -1)
    products = {name: (dims, random.random(shape, "float32", chunks=chunks)) for name in "abc"}
    return xr.Dataset(products, {"time": pd.date_range("2000", periods=steps)})


def main() -> None:
    ds = xcolloc.synthetic.world(steps=2192, shape=(40, 100), gaps=0.05, dtype="float32").products
    times = best_times({"diagnose": ds.tc.diagnose, "extended": ds.tc.extended}, repeats=2)
    report("diagnose over extended, in memory", times["diagnose"] / times["extended"])
    daily = noise(7300, 1)
    start = time.process_time()
    daily.tc.diagnose()
    report("seconds to build the graph of 7,300 one-day chunks", time.process_time() - start, "< 2")
    short, long = (peak_megabytes(STREAM.format(steps=steps)) for steps in (1460, 14600))
    report("peak memory for a record 10 times as long", long / short, "<= 1.5")


if __name__ == "__main__":
    main()
