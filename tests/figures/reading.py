"""Reading back what a figure shows."""

import numpy as np
from matplotlib.colors import to_hex


def colour_at(ax, x, y):
    """The colour of the rendered pixel at a position in the data."""
    figure = ax.get_figure()
    if not hasattr(figure, "pixels"):
        figure.canvas.draw()
        figure.pixels = np.array(figure.canvas.buffer_rgba())
    column, row = ax.transData.transform((x, y))
    return to_hex(figure.pixels[-1 - int(row), int(column), :3] / 255)


def painted(ax):
    return next(each for each in ax.collections if each.get_label() == "values")


def legend(figure):
    """The colour of each patch, by its text."""
    (box,) = figure.legends
    entries = zip(box.get_texts(), box.legend_handles, strict=True)
    return {
        t.get_text(): hasattr(h, "get_facecolor") and to_hex(h.get_facecolor()) for t, h in entries
    }
