"""Second passes over a record that do not keep the first pass in memory."""

from typing import Any, TypeVar

import xarray as xr

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def reread(data: Labelled, *, after: xr.DataArray | xr.Dataset) -> Labelled:
    """Return ``data`` as a copy of its graph that starts only once ``after`` is computed.

    A graph that uses a chunk both in a reduction and together with that reduction's result
    makes dask hold every chunk until the reduction ends. Reading the input twice costs time
    in proportion to the record, but no memory.
    """
    waited_for = _lazy_arrays(after)
    arrays = _lazy_arrays(data)
    if not waited_for or not arrays:
        return data
    from dask.graph_manipulation import bind

    copies = bind(arrays, list(waited_for.values()))
    if isinstance(data, xr.DataArray):
        return data.copy(deep=False, data=copies[None])
    return data.assign({name: data[name].copy(deep=False, data=copies[name]) for name in copies})


def _lazy_arrays(obj: xr.DataArray | xr.Dataset) -> dict[Any, Any]:
    variables = {None: obj} if isinstance(obj, xr.DataArray) else obj.data_vars
    return {name: array.data for name, array in variables.items() if array.chunks is not None}
