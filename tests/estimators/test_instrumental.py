import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests import plain
from xcolloc import Flag
from xcolloc.synthetic import world

YEARS = range(1990, 2010)
AXES = {
    "daily": pd.date_range("2000-01-01", periods=600),
    "monthly": pd.date_range("1950-01-01", periods=600, freq="MS"),
    "mid-month": pd.date_range("1950-01-01", periods=600, freq="MS") + pd.Timedelta(days=14),
    "chirps pentads": pd.DatetimeIndex(
        [pd.Timestamp(y, m, d) for y in YEARS for m in range(1, 13) for d in range(1, 27, 5)][:600]
    ),
    "pentads": pd.DatetimeIndex(
        [d.replace(year=y) for y in YEARS for d in pd.date_range("2001", periods=73, freq="5D")][
            :600
        ]
    ),
    "360 days": xr.date_range("2000-01-01", periods=600, calendar="360_day", use_cftime=True),
    "noleap months": xr.date_range(
        "2000", periods=600, freq="MS", calendar="noleap", use_cftime=True
    ),
    "years as numbers": np.arange(1400, 2000),
}


def pair(**options):
    return world(**{"shape": (), "error_std": [0.6, 0.8], "truth_memory": 0.8} | options)


@pytest.mark.usefixtures("small_groups")
@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize(("lag", "chunks"), [(1, None), (1, 1), (3, 41)])
def test_the_lag_is_in_time_not_in_position(axis, lag, chunks):
    whole = pair(steps=600, gaps=0.05, gain=[1, -2]).products.assign_coords(time=AXES[axis])
    kept = (np.arange(600) % 73 < 50) & (np.arange(600) != 7)
    x, y = (np.where(kept, series, np.nan) for series in whole.values())
    ds = whole.isel(time=kept)
    ds = ds.chunk(time=chunks) if chunks else ds
    plain.assert_matches(ds.tc.ivd(lag=lag).compute(), plain.instrumental(x, y, lag))
    plain.assert_matches(ds.tc.ivs(lag=lag).compute(), plain.instrumental(x, y, lag, double=False))


def test_the_instrument_and_the_reference_are_separate_choices():
    ds = pair().products
    expected = plain.instrumental(ds["b"].values, ds["a"].values, double=False)
    plain.assert_matches(ds.tc.ivs(instrument="b", reference="b").sel(product=["b", "a"]), expected)
    np.testing.assert_allclose(ds.tc.ivs(instrument="b")["scale"], [1, 1 / expected["scale"][1]])


@pytest.mark.parametrize(("snr", "ratio"), [(10, 0.66), (1, 0.45)])
def test_ivd_has_the_smaller_sampling_error(snr, ratio):
    ds = pair(steps=1000, shape=(3000,), truth_memory=0.6, error_std=[snr**-0.5] * 2).products
    double, single = (((r["scale"][1] - 1) ** 2).mean() for r in (ds.tc.ivd(), ds.tc.ivs()))
    assert double / single == pytest.approx(ratio, abs=0.07)


def test_equal_error_memory_biases_ivs_and_not_ivd_at_equal_snr():
    def scales(error_std):
        ds = pair(steps=4000, shape=(50,), truth_memory=0.6, error_memory=0.3, error_std=error_std)
        return [float(r["scale"][1].mean()) for r in (ds.products.tc.ivd(), ds.products.tc.ivs())]

    assert scales([1, 1]) == pytest.approx([1, 1 + 0.3 / 0.6], abs=0.03)
    assert scales([1, 0.3])[0] > 1.15


@pytest.mark.parametrize("memory", [0, -0.5])
def test_a_truth_without_memory_is_flagged(memory):
    ds = pair(shape=(100,), truth_memory=memory).products
    for result in (ds.tc.ivd(), ds.tc.ivs()):
        assert ((result["flag"] & Flag.no_memory) != 0).mean() > 0.95


def test_eivd_recovers_errors_and_their_correlation():
    simulated = world(
        steps=60_000, shape=(), truth_memory=0.8, gain=[2, 1, -1], error_std=[0.9, 0.5, 0.7],
        error_correlation={("a", "c"): 0.4},
    )  # fmt: skip
    result = simulated.products.tc.eivd(correlated=[("c", "a")])
    np.testing.assert_allclose(result["error_std"], simulated.error_std, rtol=0.03)
    np.testing.assert_allclose(result["scale"], [1, 2, -2], rtol=0.02)
    assert result["error_correlation"].sel(pair="c-a") == pytest.approx(0.4, abs=0.03)


@pytest.mark.parametrize(
    ("rows", "message"), [([0, 1, 1, 2], "duplicate"), ([0, 2, 1, 3], "not sorted.*sortby")]
)
def test_axes_with_no_lag_are_refused_at_the_call(rows, message, no_compute):
    with no_compute(), pytest.raises(ValueError, match=message):
        pair(chunks=100).products.isel(time=rows).tc.ivd()
