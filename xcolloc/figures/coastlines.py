"""Coastlines, if cartopy has them on disk. Nothing is ever downloaded."""

from pathlib import Path

import numpy as np


def coastlines(span: float) -> list[np.ndarray]:
    """Lines of (lon, lat), at the best scale at hand for a map so many degrees wide."""
    try:
        import cartopy
        from cartopy.io.shapereader import Reader
    except ImportError:
        return []
    scales = ("110m", "50m") if span > 100 else ("50m", "10m", "110m")
    if span < 15:
        scales = ("10m", "50m")  # the coarsest would miss the coast by many cells
    folders = [cartopy.config.get(key) for key in ("pre_existing_data_dir", "data_dir")]
    for scale in scales:
        for folder in filter(None, folders):
            path = Path(folder, "shapefiles/natural_earth/physical", f"ne_{scale}_coastline.shp")
            if path.is_file():
                return [
                    np.asarray(line.coords)[:, :2]
                    for shape in Reader(str(path)).geometries()
                    for line in getattr(shape, "geoms", [shape])
                ]
    return []
