"""Random, uneven chunks."""

import numpy as np
import xarray as xr


def uneven(size, random, most):
    cuts = random.choice(np.arange(1, size), min(random.integers(most), size - 1), replace=False)
    return tuple(np.diff([0, *np.sort(cuts), size]).tolist())


def scrambled(ds, seed):
    """Each product with its own order of dimensions and its own uneven chunks."""
    random = np.random.default_rng(seed)
    products = {}
    for name, array in ds.items():
        chunks = {d: uneven(n, random, 14 if d == "time" else 2) for d, n in array.sizes.items()}
        order = [array.dims[i] for i in random.permutation(array.ndim)]
        products[name] = array.transpose(*order).chunk(chunks)
    return xr.Dataset(products, attrs=ds.attrs)


def assert_same(result, expected):
    order = list(expected.dims)
    xr.testing.assert_allclose(
        result.compute().transpose(*order), expected.transpose(*order), rtol=1e-9, atol=1e-11
    )
