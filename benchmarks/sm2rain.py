"""Speed of calibrate_sm2rain beside a loop of scipy.optimize.minimize, and SM2RAIN's memory."""

import time

import dask.array
import numpy as np
import xarray as xr

from benchmarks.measure import best_times, peak_megabytes, report
from tests.soil import plain
from xcolloc.soil.calibration import calibrate_sm2rain
from xcolloc.soil.inversion import sm2rain

N_DAYS, SHAPE = 1826, (40, 50)

_MEMORY = """
import dask, dask.array, numpy as np, xarray as xr
from xcolloc.soil.balance import soil_water_balance
from xcolloc.soil.inversion import sm2rain
def read(block, block_id=None):
    return np.random.default_rng(block_id[0]).random(block.shape, "f4")
values = dask.array.empty(({n}, 100, 180), chunks=(30, -1, -1)).map_blocks(read, dtype="f4")
cube = xr.DataArray(values, {{"time": xr.date_range("2000", periods={n})}}, ("time", "y", "x"))
with dask.config.set(num_workers=4):
    {call}.sum().compute()
"""


def calibration(steps: int) -> None:
    """Five years of daily data. The loop fits the first row of cells, xcolloc all of them."""
    rain, _, saturation = plain.world(N_DAYS, SHAPE, noise=0.02)
    cells = [
        (saturation.values[:, 0, i].copy(), rain.values[:, 0, i].copy()) for i in range(SHAPE[1])
    ]
    options = {"period": f"{steps}D", "origin": "2015-01-01"} if steps > 1 else {}
    rmse = {}

    def loop(method: str) -> None:
        rmse[method] = np.array([plain.scipy_fit(*cell, method, steps).fun for cell in cells])

    def compiled() -> None:
        rmse["xcolloc"] = calibrate_sm2rain(saturation, rain, **options).rmse.values[0]

    methods = ("L-BFGS-B", "SLSQP")  # minimize's default with bounds, and its fastest here
    times = best_times({"xcolloc": compiled} | {m: lambda m=m: loop(m) for m in methods}, repeats=3)
    for method in methods:
        ratio = times[method] / times["xcolloc"] * SHAPE[0]
        excess = rmse["xcolloc"] / rmse[method] - 1
        report(
            f"calibration on {steps}-day sums: times faster a cell than {method}", ratio, ">= 50"
        )
        report("  RMSE above the loop's, worst cell (%)", 100 * excess.max())
        report("  RMSE above the loop's, mean (%)", 100 * excess.mean())


def scale() -> None:
    """Memory for a record ten times as long, and the graph of 20 years of daily files."""
    for call in (
        "sm2rain(cube)",
        "sm2rain(cube, saturation_range='record')",
        "sm2rain(cube, characteristic_time='2D')",
        "soil_water_balance(cube)",
    ):
        short, long = (peak_megabytes(_MEMORY.format(n=n, call=call)) for n in (730, 7300))
        report(f"peak memory, 10 times the record: {call}", long / short, "<= 1.5")
    values = dask.array.zeros((7300, 720, 1440), dtype="f4", chunks=(1, -1, -1))
    cube = xr.DataArray(values, {"time": xr.date_range("2000", periods=7300)}, ("time", "y", "x"))
    sm2rain(cube[:9])
    start = time.perf_counter()
    sm2rain(cube)
    report("seconds to build sm2rain on 7,300 chunks", time.perf_counter() - start, "< 2")


if __name__ == "__main__":
    calibration(1)
    calibration(5)
    scale()
