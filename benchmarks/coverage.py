"""How often 95 % bootstrap intervals hold the true value: ``python -m benchmarks.coverage``."""

from dataclasses import dataclass, field
from typing import Any

import xcolloc

CELLS = 4000
_BATCH = 200  # cells that share the draws of one seed


@dataclass(frozen=True)
class Case:
    """A simulated world, and whether the default intervals are meant to be right in it."""

    world: dict[str, Any] = field(default_factory=dict)
    promised: bool = True
    method: str = "extended"
    products: tuple[str, ...] | None = None  # those that are scored; by default all


_ROWS = {
    "independent samples": {},
    "AR(1) truth 0.9, errors 0.5": {"truth_memory": 0.9, "error_memory": 0.5},
    "AR(1) truth 0.95, errors 0.8": {"truth_memory": 0.95, "error_memory": 0.8},
    "skewed rain, error growing with it": {"kind": "rain", "error_std": [3, 4, 5], "smoothness": 0},
}
CASES = {
    **{name: Case(world) for name, world in _ROWS.items()},
    # Each product misses 5.3 % of the steps, which leaves 85 % with all three.
    **{f"{name}; 15 % gaps": Case(world | {"gaps": 0.053}) for name, world in _ROWS.items()},
    "IVd, AR(1) truth 0.6": Case({"truth_memory": 0.6, "error_std": [0.6, 0.8]}, method="ivd"),
    **{f"{name}; n = 150": Case(world | {"steps": 150}, False) for name, world in _ROWS.items()},
    "seasonal cycle of 4.5 times the variance": Case({"seasonal_amplitude": 3}, False),
    "a product of correlation 0.99": Case(
        {"error_std": [0.1425, 0.7, 0.9]}, False, products=("a",)
    ),
}


def coverage(case: Case, cells: int, bootstrap: int | xcolloc.Bootstrap) -> dict[str, float]:
    """The share of the intervals given, over cells and products, that hold the truth."""
    settings = xcolloc.Bootstrap(bootstrap) if isinstance(bootstrap, int) else bootstrap
    held = {"error_std": 0, "correlation": 0}
    given = 0
    for seed in range(max(cells // _BATCH, 1)):
        options = {"error_std": [0.5, 0.7, 0.9], "shape": (min(cells, _BATCH),), "seed": seed}
        world = xcolloc.synthetic.world(**options | case.world)
        draws = xcolloc.Bootstrap(settings.n, block=settings.block, seed=seed)
        result = getattr(xcolloc, case.method)(world.products, bootstrap=draws)
        result = result.sel(product=list(case.products or world.products))
        given += int(result["error_std_lower"].count())
        for name in held:
            truth = getattr(world, name)
            inside = (result[f"{name}_lower"] <= truth) & (truth <= result[f"{name}_upper"])
            held[name] += int(inside.sum())
    return {name: count / given for name, count in held.items()}


def coverage_of_scores() -> dict[str, float]:
    """On rain. The true scores are those of all the cells taken together."""
    options = {"kind": "rain", "error_std": [4], "smoothness": 0, "shape": (CELLS,)}
    world = xcolloc.synthetic.world(**options)
    ds = world.products.assign(truth=world.truth)
    found = ds.tc.scores(reference="truth", threshold=1, bootstrap=1000)
    true = ds.tc.scores(reference="truth", threshold=1, pool={"station": CELLS})
    return {
        name: float(
            ((found[f"{name}_lower"] <= x.item()) & (x.item() <= found[f"{name}_upper"])).mean()
        )
        for name, x in true.drop_vars(["n_samples", "flag"]).items()
    }


def main() -> None:
    print("| World | default: error_std | correlation | block=1: error_std | correlation |")
    for name, case in CASES.items():
        default = coverage(case, CELLS, 1000)
        single = coverage(case, CELLS // 4, xcolloc.Bootstrap(1000, block=1))
        shares = [*default.values(), *single.values()]
        print(
            f"| {name} | " + " | ".join(f"{100 * share:.1f}" for share in shares) + " |", flush=True
        )
    for name, share in coverage_of_scores().items():
        print(f"{name} of simulated rain: {100 * share:.1f}")


if __name__ == "__main__":
    main()
