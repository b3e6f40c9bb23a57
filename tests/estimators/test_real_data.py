"""Published and independently computed figures, from memory and from chunked files."""

import numpy as np
import pytest
import xarray as xr

from tests.records import SITE, burkina
from xcolloc import Flag

pytestmark = pytest.mark.usefixtures("loops", "small_groups")


@pytest.fixture(params=["memory", "chunked file"])
def stored(request, tmp_path):
    def store(ds, dim="time"):
        if request.param == "memory":
            return ds.load()
        ds.drop_encoding().to_netcdf(tmp_path / "data.nc")
        return xr.open_dataset(tmp_path / "data.nc", chunks={dim: 197})

    return store


def close(found, expected, decimals):
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.51 * 10**-decimals)


def test_burkina(data_dir, stored):
    ds = stored(burkina(data_dir))
    result = ds.tc.extended(["ascat", "chirps", "rfe2"]).sel(site=SITE).compute()
    assert result["n_samples"] == 5114
    close(result["error_std"], [1.572363, 2.085524, 3.823787], 6)
    close(result["correlation"], [0.655895, 0.857835, 0.686445], 6)
    close(result["snr"], [-1.220546, 4.450090, -0.500739], 6)
    close(result["scale"], [1, 0.392470, 0.378503], 6)
    close(result["scaled_error_std"], [1.572363, 0.818504, 1.447313], 6)
    close(ds.tc.ivd(["chirps", "rfe2"])["correlation"].sel(site=SITE), [0.7979, 0.7380], 4)
    ascat = ds.tc.ivd(["ascat", "chirps"]).sel(product="ascat")
    assert (ascat["flag"] == Flag.negative_error_variance).all()


@pytest.mark.parametrize("method", ["quadruple", "multiple"])
def test_burkina_with_a_dependent_pair(data_dir, stored, method):
    estimate = getattr(stored(burkina(data_dir)).tc, method)
    result = estimate(["ascat", "chirps", "rfe2", "arc2"], correlated=[("rfe2", "arc2")])
    result = result.sel(site=SITE, pair="rfe2-arc2").compute()
    close(result["error_variance"], [2.5376, 3.8941, 14.6213, 14.6348], 4)
    close([result["error_covariance"], result["error_correlation"]], [9.8116, 0.6707], 4)


def test_taiwan(data_dir, stored):
    result = stored(xr.open_dataset(data_dir / "taiwan_grid.nc")).tc.extended().compute()
    assert (result["n_samples"] > 0).sum() == 323
    assert (result["error_variance"] < 0).any("product").sum() == 6
    assert result.tc.summary()["negative_error_variance"].sum() == 6


def test_netherlands(data_dir, stored):
    ds = stored(xr.open_dataset(data_dir / "series" / "netherlands.nc"))
    names = ["imerg", "gauge", "ncep"]
    close(ds.tc.extended(names)["correlation"] ** 2, [0.7206, 0.7096, 0.5165], 4)
    shifted = ds.assign(gauge=ds["gauge"].shift(time=-1)).tc.extended(names)
    close(shifted["correlation"].sel(product="gauge") ** 2, 0.069, 3)


def test_norne(data_dir, stored):
    ds = stored(xr.open_dataset(data_dir / "series" / "norne_waves.nc"), "sample")
    result = ds.tc.extended(["in_situ", "satellite", "model"], dim="sample")
    close(result["scaled_error_std"], [0.332076, 0.124676, 0.350572], 6)
    close(result["scale"], [1, 1.118190, 1.117373], 6)
