import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from tests.soil import plain
from xcolloc.soil.balance import soil_water_balance
from xcolloc.soil.inversion import sm2rain


def rain(values, freq="D", units="mm/day"):
    time = pd.date_range("2020-01-01", periods=len(values), freq=freq)
    return xr.DataArray(np.asarray(values, float), {"time": time}, attrs={"units": units})


def test_substeps_approach_the_differential_equation():
    rates, level, expected = [0, 20, 5, 0, 0, 9, 0], 0.5, []
    for rate in rates:
        expected.append(level)
        solved = solve_ivp(lambda t, s, p=rate: (p - 80 * s**5) / 50, (0, 1), [level], rtol=1e-10)
        level = solved.y[0, -1]
    levels = soil_water_balance(rain(rates), capacity=50, drainage=80, exponent=5, substeps=200)
    assert_allclose(levels, expected, atol=1e-5)


@pytest.mark.parametrize("exponent", [0.5, 1, 19])
def test_hourly_depths_come_back(exponent):
    depths = np.random.default_rng(0).gamma(0.1, 1, 500)
    soil = {"capacity": 200, "drainage": 30, "exponent": exponent}
    levels = soil_water_balance(rain(depths, "h", "mm"), **soil)
    moist = levels.values[1:] > 0  # an exponent below 1 can empty the soil
    assert moist.mean() > 0.9
    assert_allclose(sm2rain(levels, **soil)[moist] / 24, depths[:-1][moist], atol=1e-10)


def test_saturation_stays_within_its_limits():
    assert_allclose(soil_water_balance(rain([500, 0]))[1], 1)
    assert_allclose(soil_water_balance(rain([0, 0, 0]), drainage=1000)[1:], 0)


@pytest.mark.parametrize("fill", [np.nan, -99])
def test_a_short_gap_is_dry_and_a_long_one_restarts(fill):
    dry = soil_water_balance(rain([9, 0, 0, 3, 1]))
    gappy = rain([9, fill, fill, 3, 1])
    assert_allclose(soil_water_balance(gappy), dry.where([True, True, False, False, True]))
    restarted = soil_water_balance(gappy, max_gap="1D")
    assert_allclose(restarted[3:], soil_water_balance(rain([3, 1])))


@pytest.mark.parametrize("max_gap", ["1D", "5D"])
def test_absent_dates_are_like_missing_values(max_gap):
    gappy = rain([9, 2, np.nan, np.nan, 3, 1, 0])
    assert_allclose(
        soil_water_balance(gappy.dropna("time"), max_gap=max_gap),
        soil_water_balance(gappy, max_gap=max_gap)[gappy.notnull()],
    )


def test_a_cell_without_rain_data_is_missing():
    assert soil_water_balance(rain([np.nan] * 4)).isnull().all()


def test_better_rain_gives_better_soil_moisture():
    truth, _, saturation = plain.world()
    rng = np.random.default_rng(1)
    errors = xr.DataArray(
        [rng.lognormal(0, spread, truth.shape) for spread in (0.2, 1.0)],
        dims=("product", *truth.dims),
    )
    simulated = soil_water_balance((truth * errors).assign_attrs(units="mm/day"), drainage=10)
    skill = xr.corr(simulated, saturation, "time")
    assert (skill.isel(product=0) > skill.isel(product=1)).all()


@pytest.mark.parametrize("chunks", [{"time": 1}, {"time": 17, "lon": 3}])
def test_chunks_change_nothing(chunks, no_compute):
    rates, soil, _ = plain.world(60)
    rates = rates.where(np.random.default_rng(3).random(rates.shape) < 0.7)
    with no_compute():
        lazy = soil_water_balance(rates.chunk(chunks), max_gap="2D", **soil)
    assert_array_equal(lazy, soil_water_balance(rates, max_gap="2D", **soil))


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        (rain([1, 2], "h", ""), {}, "rate or a depth"),
        (rain([1, 2]), {"initial": 50}, "between 0 and 1"),
        (rain([1, 2]), {"substeps": 0}, "whole number"),
        (rain([1, 2], units="K"), {}, "'K'"),
    ],
)
def test_refusals(rates, options, message):
    with pytest.raises(ValueError, match=message):
        soil_water_balance(rates, **options)


def test_many_small_chunks_are_taken_together():
    rates = plain.world(250)[0]
    lazy = soil_water_balance(rates.chunk(time=1))
    assert len(lazy.chunksizes["time"]) < 10
    assert_array_equal(lazy, soil_water_balance(rates))


def test_rain_that_is_persisted_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    rates = plain.world(60)[0]
    options = {"processes": False, "n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(protocol="tcp://", **options):
        levels = soil_water_balance(rates.chunk(time=7).persist()).compute()
    assert_array_equal(levels, soil_water_balance(rates))
