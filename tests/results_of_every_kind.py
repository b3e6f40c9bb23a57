"""Small inputs on each kind of place, and each call whose result users save."""

from functools import cache

import xcolloc

NAMES = ["imerg", "era5", "chirps", "gauge"]
THREE, TWO, PAIR = NAMES[:3], NAMES[:2], [("imerg", "era5")]


@cache
def rain(shape):
    """With bare coordinates, as users build them."""
    world = xcolloc.synthetic.world(
        steps=150, shape=shape, kind="rain", error_std=[2, 2.5, 3, 3], names=NAMES, truth_memory=0.6
    )
    ds = world.products
    return ds.assign_coords({name: (c.dims, c.values) for name, c in ds.coords.items()})


def stations():
    ds = rain((3,))
    (dim,) = set(ds.dims) - {"time"}
    ds = ds.drop_vars([name for name in ds.coords if name != "time"]).rename({dim: "site"})
    return ds.assign_coords(
        site=["Dori", "Pô", "Léo"], lat=("site", [14.0, 11.2, 11.1]), lon=("site", [0, -1.1, -2.1])
    )


@cache
def ease():
    ds = rain((2, 3))
    return xcolloc.regrid(ds.assign_coords(lat=3 * ds["lat"] + 61), "ease2-36km")


def projected():
    import rioxarray  # noqa: F401

    ds = rain((2, 3)).drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return ds.assign_coords(y=[5.001e6, 5e6], x=[4e5, 4.01e5, 4.02e5]).rio.write_crs(32633)


def in_other_units(ds):
    return ds.assign(era5=(ds["era5"] / 1000).assign_attrs(units="m d-1"))


def soil(ds):
    return xcolloc.soil_water_balance(ds["gauge"])


def collocated(ds):
    return xcolloc.collocate({name: ds[name] for name in THREE})


PLACES = {
    "grid": lambda: rain((2, 3)),
    "stations": stations,
    "ease": ease,
    "projected": projected,
    "series": lambda: rain(()),
}
KINDS = {
    "extended": lambda ds: ds.tc.extended(THREE),
    "bootstrap": lambda ds: ds.tc.extended(THREE, bootstrap=40),
    "multiplicative": lambda ds: ds.tc.extended(THREE, model="multiplicative", zeros="floor"),
    "other units": lambda ds: in_other_units(ds).tc.extended(THREE),
    "ivd": lambda ds: ds.tc.ivd(TWO),
    "ivs": lambda ds: ds.tc.ivs(TWO),
    "eivd": lambda ds: ds.tc.eivd(THREE, correlated=PAIR),
    "quadruple": lambda ds: ds.tc.quadruple(NAMES, correlated=PAIR),
    "multiple": lambda ds: in_other_units(ds).tc.multiple(NAMES, correlated=PAIR),
    "triplets": lambda ds: in_other_units(ds).tc.triplets(),
    "categorical": lambda ds: ds.tc.categorical(THREE, threshold=1),
    "calibrate": lambda ds: ds.tc.calibrate(THREE),
    "merge": lambda ds: ds.tc.merge(THREE),
    "merge_weights": lambda ds: ds.tc.merge_weights(NAMES, correlated=PAIR, wet_threshold=0.5),
    "scores": lambda ds: ds.tc.scores(reference="gauge", threshold=1),
    "decompose": lambda ds: ds.tc.decompose(truth="gauge"),
    "collocate": collocated,
    "collocated merge": lambda ds: collocated(ds).tc.merge(),
    "sm2rain": lambda ds: xcolloc.sm2rain(soil(ds)),
    "calibrate_sm2rain": lambda ds: xcolloc.calibrate_sm2rain(soil(ds), ds["gauge"]),
    "fit_loss_function": lambda ds: xcolloc.fit_loss_function(soil(ds)),
    "scale_to_climatology": lambda ds: xcolloc.scale_to_climatology(ds["imerg"], ds["gauge"]),
    "rank": lambda ds: ds.tc.extended(THREE).tc.rank(),
    "compare_maps": lambda ds: xcolloc.compare_maps(*[ds.tc.extended(THREE)["correlation"]] * 2),
}
