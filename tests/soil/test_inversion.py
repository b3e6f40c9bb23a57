import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.soil import plain
from xcolloc.soil.inversion import sm2rain

START = pd.Timestamp("2020-01-01")


def series(values, freq="D", **attrs):
    time = pd.date_range(START, periods=len(values), freq=freq)
    return xr.DataArray(np.asarray(values, float), {"time": time}, attrs=attrs)


def overpasses(n=150, cells=4, seed=0):
    rng = np.random.default_rng(seed)
    seconds = np.cumsum(rng.integers(3600, 150_000, n))
    values = np.where(rng.random((n, cells)) < 0.5, rng.random((n, cells)), np.nan)
    coords = {"time": START + pd.to_timedelta(seconds, "s"), "station": list("abcdefg"[:cells])}
    return xr.DataArray(values, coords)


def days(time):
    return (np.asarray(time) - START.to_datetime64()) / np.timedelta64(1, "D")


def test_massaris_parameters_by_hand():
    rain = sm2rain(series([0.3, 0.5, 0.49, 0.2]))
    assert_allclose(rain, [62 * 0.2 + 3.7 * 0.4, -0.62 + 3.7 * 0.495, 0])
    assert_array_equal(rain.time, pd.date_range(START, periods=3))
    assert rain.units == "mm/day"


def test_hourly_steps_give_a_daily_rate():
    assert_allclose(sm2rain(series([0.3, 0.5], "h")), [24 * 62 * 0.2 + 3.7 * 0.4])


def test_inverts_the_forward_model_with_maps():
    rain, soil, saturation = plain.world()
    assert saturation.max() < 1
    assert_allclose(sm2rain(saturation, **soil), rain[:-1], atol=1e-10)


def test_maps_are_matched_by_label_and_unit():
    _, soil, saturation = plain.world(40)
    other = {
        name: values.T.isel(lat=slice(None, None, -1)).assign_coords(lon=values.lon.astype("f4"))
        for name, values in soil.items()
    }
    other["drainage"] = (other["drainage"] / 24).assign_attrs(units="mm h-1")
    assert_allclose(sm2rain(saturation, **other), sm2rain(saturation, **soil), atol=1e-12)


def test_a_bad_cell_of_a_map_spoils_only_itself():
    _, soil, saturation = plain.world(20)
    soil["capacity"][0, 0], soil["exponent"][1, 1] = -9999, np.nan
    assert sm2rain(saturation, **soil).isnull().sum() == 2 * 19


@pytest.mark.parametrize("max_gap", [2, 5])
def test_irregular_times_match_plain_interpolation(max_gap):
    readings = overpasses()
    rain = sm2rain(readings, max_gap=f"{max_gap}D", exponent=2.5)
    edges = np.append(days(rain.time), days(rain.time)[-1] + 1)
    assert_array_equal(edges % 1, 0)
    for name in readings.station.values:
        cell = readings.sel(station=name).values
        levels = plain.interpolated(days(readings.time), cell, edges, max_gap)
        assert_allclose(rain.sel(station=name), plain.depths(levels, exponent=2.5), atol=1e-9)
    assert 0 < rain.isnull().mean() < 0.8


def test_each_cell_may_have_its_own_overpass_times():
    rng = np.random.default_rng(1)
    readings = overpasses(60).assign_coords(time=pd.date_range(START, periods=60))
    delay = rng.integers(-80_000, 80_000, readings.shape).astype("m8[s]")
    observed = readings.copy(data=readings.time.values[:, None] + delay)
    observed[5] = np.datetime64("NaT", "ns")
    rain = sm2rain(readings, observed_at=observed)
    for cell in range(4):
        levels = plain.interpolated(days(observed[:, cell]), readings.values[:, cell], range(60), 5)
        assert_allclose(rain[:, cell], plain.depths(levels), atol=1e-9)
    assert_array_equal(sm2rain(readings.chunk(time=1), observed_at=observed.chunk(time=7)), rain)


def test_a_gap_is_time_not_position():
    record = series(np.linspace(0.1, 0.9, 30))
    assert sm2rain(record.drop_isel(time=range(10, 14))).notnull().all()
    assert_array_equal(
        np.flatnonzero(sm2rain(record.drop_isel(time=range(10, 15))).isnull()), range(9, 15)
    )


def test_step_and_origin():
    record = series(np.linspace(0, 1, 73), "h")
    rain = sm2rain(record, step="D", origin="2020-01-01T06:00")
    assert_array_equal(days(rain.time), [0.25, 1.25])
    assert_allclose(rain, plain.depths(record.values[6::24]))


def test_pentads_take_their_own_lengths():
    record = series(np.linspace(0, 1, 71))
    rain = sm2rain(record, step="pentad", drainage=0)
    assert_allclose(rain, 62 / 70)
    assert rain.interval_length[11] == 6 * 86400


def test_means_over_intervals_are_read_at_their_middles():
    means = series([0.2, 0.4, 0.8]).assign_coords(interval_length=("time", [86400.0] * 3))
    assert_array_equal(days(sm2rain(means).time), [0.5, 1.5])
    assert_allclose(sm2rain(means, step="D"), plain.depths(np.array([0.3, 0.6])))


def test_other_calendars_and_names_of_time():
    time = xr.date_range("2020-02-28", periods=4, calendar="360_day", use_cftime=True)
    values = np.array([0.2, 0.3, 0.5, 0.6])
    rain = sm2rain(xr.DataArray(values, {"valid_time": time}))
    assert_allclose(rain, plain.depths(values))
    assert_array_equal(rain.time, time[:-1])


@pytest.mark.parametrize("units", ["%", "percent", "percentage (%)"])
def test_percent(units):
    assert_allclose(sm2rain(series([30, 50], units=units)), sm2rain(series([0.3, 0.5])))


@pytest.mark.parametrize(
    "attrs",
    [{"units": u} for u in ("m3 m-3", "m**3 m**-3", "cm**3/cm**3", "m^3/m^3", "m³/m³", "kg m-2")]
    + [{"units": "1", "standard_name": "volume_fraction_of_condensed_water_in_soil"}],
)
def test_water_content_is_rescaled_without_its_fill_values(attrs):
    rain = sm2rain(series([0.1, 0.2, -99, 0.3, 1e30, 0.3], **attrs))
    assert_allclose(rain, plain.depths(np.array([0, 0.5, 0.75, 1, 1, 1])))


def test_a_given_range_clips():
    rain = sm2rain(series([0.1, 0.2, 0.45], units="m3 m-3"), saturation_range=(0, 0.4))
    assert_allclose(rain, plain.depths(np.array([0.25, 0.5, 1])))


def test_empty_cells_and_those_that_vary_only_by_rounding_are_missing():
    values = np.array([[0.1, 0.2, np.nan], [0.3, 0.2 + 1e-5, np.nan]])
    record = xr.DataArray(values, {"time": series([0, 0]).time}, ("time", "x"))
    assert_array_equal(sm2rain(record, saturation_range="record").isnull(), [[False, True, True]])


def test_frozen_ground_is_never_bridged():
    record = series(np.linspace(0.1, 0.9, 9))
    frozen = record.time == record.time[3]
    assert_array_equal(np.flatnonzero(sm2rain(record, frozen=frozen).isnull()), [2, 3])
    coarse = sm2rain(record, frozen=frozen, step="2D", origin=START)
    assert_array_equal(np.flatnonzero(coarse.isnull()), [1])


def test_frozen_readings_do_not_set_the_range():
    record = series([0.01, 0.2, 0.3], units="m3 m-3")
    assert_allclose(sm2rain(record, frozen=record < 0.1), [np.nan, 62 + 3.7 / 2])


def test_min_rise():
    record = series([0.5, 0.501, 0.5, 0.6])
    assert_array_equal(sm2rain(record) > 0, [True, True, True])
    assert_array_equal(sm2rain(record, min_rise=0.01) > 0, [False, False, True])


@given(
    cuts=st.sets(st.integers(1, 149), max_size=60),
    step=st.sampled_from([None, "6h", "pentad"]),
    memory=st.sampled_from([None, "2D"]),
    max_gap=st.sampled_from(["1D", "5D"]),
)
def test_chunks_change_nothing(cuts, step, memory, max_gap):
    readings = overpasses().assign_attrs(units="m3 m-3").T
    frozen = readings.copy(data=np.random.default_rng(2).random(readings.shape) < 0.03)
    options = {"step": step, "characteristic_time": memory, "max_gap": max_gap, "frozen": frozen}
    chunks = {"time": tuple(np.diff([0, *sorted(cuts), 150])), "station": 3}
    lazy = sm2rain(readings.chunk(chunks), **options)
    xr.testing.assert_identical(lazy.compute(scheduler="sync"), sm2rain(readings, **options))


def test_lazy_picklable_and_linear_in_chunks(no_compute):
    def tasks(n):
        record = series(np.linspace(0, 1, n), units="m3 m-3").chunk(time=1)
        with no_compute():
            rain = sm2rain(record, characteristic_time=2, frozen=record < 0)
        return len(pickle.loads(pickle.dumps(rain)).data.dask)

    assert tasks(400) < 4.2 * tasks(100)


def test_keeps_its_input_its_crs_and_float32(tmp_path):
    import rioxarray  # noqa: F401

    saturation = plain.world(20)[2].astype("f4").rio.write_crs("EPSG:4326")
    before = saturation.copy(deep=True)
    rain = sm2rain(saturation, min_rise=0.001, characteristic_time="1D")
    xr.testing.assert_identical(saturation, before)
    assert rain.dtype == np.float32
    assert rain.rio.crs == "EPSG:4326"
    rain.to_netcdf(tmp_path / "rain.nc")
    with xr.open_dataset(tmp_path / "rain.nc") as saved:
        xr.testing.assert_equal(saved.set_coords("spatial_ref").rainfall, rain)


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        (series([30, 40, 50]), {}, "far above 1"),
        (series([1, 2], units="K"), {}, "neither a saturation"),
        (series([0.1]), {}, "no whole step"),
        (series([0.1, 0.2])[[0, 0, 1]], {}, "duplicate"),
        (series([0.1, 0.2], "10D"), {"step": "D"}, "longer max_gap"),
        (series([0.1, 0.2]), {"max_gap": 5}, "duration"),
        (series([0.1, 0.2]), {"max_gap": "5"}, "duration"),
        (series([0.1, 0.2]), {"capacity": 0}, "above zero"),
        (series([0.1, 0.2]), {"capacity": xr.DataArray([1.0], dims="x")}, "dimensions"),
        (series([0.1, 0.2]), {"saturation_range": (0.4, 0.1)}, "dry below wet"),
        (series([0.1, 0.2]), {"frozen": series([0, 2])}, "boolean"),
        (series([0.1, 0.2]), {"frozen": series([0]) > 0}, "no value at"),
        (series([0.1, 0.2]), {"loss": xr.Dataset()}, "fit_loss_function"),
        (series([0.1, 0.2]).to_dataset(name="s"), {}, "Pick one variable"),
    ],
)
def test_refusals(record, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sm2rain(record, **options)


def test_maps_of_another_grid_are_refused():
    _, soil, saturation = plain.world(5)
    with pytest.raises(ValueError, match="lacks 3 of the record's 'lat'"):
        sm2rain(saturation, capacity=soil["capacity"].assign_coords(lat=saturation.lat + 0.25))
