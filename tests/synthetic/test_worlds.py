import numpy as np
import pytest
import xarray as xr

from xcolloc.synthetic import world


def memory(x):
    return float(xr.corr(x, x.shift(time=1)))


def test_a_normal_world_has_what_was_asked_for():
    made = world(
        steps=3000, shape=(40,), error_std=[0.3, 0.6], gain=[1, -2], offset=[0, 7], gaps=[0, 0.2],
        truth_memory=0.9, error_memory=[0.2, 0.6], error_correlation={("a", "b"): 0.5},
    )  # fmt: skip
    a, b = made.products["a"] - made.truth, made.products["b"] - 7 + 2 * made.truth
    found = [made.truth.std(), a.std(), b.std(), b.mean(), b.isnull().mean(), xr.corr(a, b)]
    assert list(map(float, found)) == pytest.approx([1, 0.3, 0.6, 0, 0.2, 0.5], abs=0.015)
    assert list(map(memory, (made.truth, a, b))) == pytest.approx([0.9, 0.2, 0.6], abs=0.01)
    assert xr.corr(made.products["b"], made.truth) == pytest.approx(
        float(made.correlation[1]), abs=0.005
    )


def test_rain_is_intermittent_skewed_and_smooth_with_the_stated_errors():
    made = world(steps=4000, shape=(16, 16), kind="rain", error_std=[2, 4, 6], gain=[1, 0.8, 1.2])
    truth = made.truth
    assert (truth > 0).mean() == pytest.approx(0.35, abs=0.01)
    assert truth.mean() == pytest.approx(3, rel=0.03)
    assert ((truth - 3) ** 3).mean() / truth.std() ** 3 > 3
    assert xr.corr(truth, truth.shift(lon=1)) > 0.8
    for (name, product), gain in zip(made.products.items(), [1, 0.8, 1.2], strict=True):
        error = product - gain * truth
        assert product.min() == 0
        assert error.std() == pytest.approx(float(made.error_std.sel(product=name)), rel=0.03)
        assert abs(xr.corr(error, truth)) < 0.01
        assert error.where(truth > 10).std() > 3 * error.where(truth == 0).std() > 0


@pytest.mark.parametrize("kind", ["lognormal", "rain"])
def test_a_lazy_world_is_the_same_world(kind, no_compute):
    options = {"steps": 300, "shape": (30, 40), "kind": kind, "truth_memory": 0.8, "gaps": 0.1}
    with no_compute():
        lazy = world(**options, chunks=71)
    loaded = world(**options)
    xr.testing.assert_allclose(lazy.products, loaded.products, rtol=1e-9, atol=1e-9)
    xr.testing.assert_allclose(lazy.truth, loaded.truth, rtol=1e-9, atol=1e-9)
    assert not np.allclose(world(**options, seed=1).truth, loaded.truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "snow"}, "kind='snow'"),
        ({"gain": [1, 2]}, "gain must be one number"),
        ({"truth_memory": 1}, "truth_memory must lie"),
        ({"error_std": 0.5}, "error_std must list"),
        ({"names": ["x", "y"]}, "names must be 3"),
        ({"error_correlation": {("a", "z"): 0.5}}, "pairs of the names"),
        ({"error_correlation": {("a", "b"): 0.9, ("a", "c"): 0.9}}, "No errors can have"),
        ({"kind": "rain", "offset": 1}, "no offset"),
    ],
)
def test_impossible_worlds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        world(**options)
