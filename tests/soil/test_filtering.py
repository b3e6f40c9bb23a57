import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xcolloc.soil.filtering import exponential_filter
from xcolloc.soil.inversion import sm2rain


@pytest.fixture
def readings():
    rng = np.random.default_rng(0)
    time = pd.Timestamp("2020") + pd.to_timedelta(np.cumsum(rng.integers(1, 90, 80)), "h")
    values = np.where(rng.random((80, 3)) < 0.7, rng.random((80, 3)), np.nan)
    values[:4, 0] = np.nan
    return xr.DataArray(values, {"time": time, "station": [1, 2, 3]}, attrs={"units": "1"})


def weighted_means(values, times, memory):
    age = (times[:, None] - times) / np.timedelta64(1, "D")
    weights = np.exp(-np.abs(age) / memory) * ((age >= 0) & np.isfinite(values))
    total = np.where(np.isfinite(values), weights.sum(axis=1), np.nan)
    return weights @ np.nan_to_num(values) / total


def test_is_the_exponentially_weighted_mean_of_the_past(readings):
    memory = xr.DataArray([0.5, 5, 40], {"station": [1, 2, 3]})
    filtered = exponential_filter(readings, characteristic_time=memory)
    for cell in range(3):
        expected = weighted_means(
            readings.values[:, cell], readings.time.values, memory.values[cell]
        )
        assert_allclose(filtered[:, cell], expected)
    assert filtered.units == "1"


def test_own_times_of_each_cell(readings):
    delay = np.random.default_rng(1).integers(0, 3600, readings.shape).astype("m8[s]")
    observed = readings.copy(data=readings.time.values[:, None] + delay)
    filtered = exponential_filter(readings, characteristic_time="12h", observed_at=observed)
    assert_allclose(
        filtered[:, 1], weighted_means(readings.values[:, 1], observed.values[:, 1], 0.5)
    )


@pytest.mark.parametrize("chunks", [{"time": 1}, {"time": 13, "station": 2}])
def test_chunks_change_nothing(readings, chunks, no_compute):
    with no_compute():
        lazy = exponential_filter(readings.T.chunk(chunks), characteristic_time="5D")
    xr.testing.assert_equal(lazy.compute(), exponential_filter(readings, characteristic_time=5).T)


def test_sm2rain_filters_before_it_inverts(readings):
    filtered = exponential_filter(readings, characteristic_time="3D")
    xr.testing.assert_allclose(sm2rain(readings, characteristic_time="3D"), sm2rain(filtered))


@pytest.mark.parametrize("memory", [0, -1, "0D", "soon", None])
def test_refuses_a_time_that_is_not_positive(readings, memory):
    with pytest.raises(ValueError, match="characteristic_time"):
        exponential_filter(readings, characteristic_time=memory)


def test_the_record_is_not_read_far_ahead_of_the_recursion():
    record = xr.DataArray(np.linspace(0, 1, 40), {"time": pd.date_range("2020", periods=40)})
    read = []

    def note(block, block_id=None):
        read.append(block_id[0])
        if block_id[0] == 9:
            raise OSError("unreadable")
        return block

    lazy = record.chunk(time=1)
    lazy = lazy.copy(data=lazy.data.map_blocks(note, meta=np.empty(0)))
    with pytest.raises(OSError, match="unreadable"):
        exponential_filter(lazy, characteristic_time=2).compute(num_workers=40)
    assert max(read) < 14
