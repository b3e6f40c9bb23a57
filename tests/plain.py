"""The methods for one cell in plain NumPy, written from the equations, for tests and benchmarks."""

import numpy as np


def complete(*series):
    """The steps at which every series is finite, shaped (series, samples)."""
    x = np.array(series, dtype=np.float64)
    return x[:, np.isfinite(x).all(axis=0)]


def statistics(x, signal, scale):
    total = x.var(axis=1, ddof=1)
    error = total - signal
    with np.errstate(invalid="ignore"):
        return {
            "error_variance": error,
            "error_std": np.sqrt(error),
            "correlation": np.sign(scale) * np.sqrt(signal / total),
            "snr": 10 * np.log10(signal / error),
            "scale": scale,
            "offset": x[0].mean() - scale * x.mean(axis=1),
            "scaled_error_std": np.abs(scale) * np.sqrt(error),
            "n_samples": x.shape[1],
        }


def extended(*series):
    x = complete(*series)
    c = np.cov(x)
    signal = np.array(
        [c[0, 1] * c[0, 2] / c[1, 2], c[0, 1] * c[1, 2] / c[0, 2], c[0, 2] * c[1, 2] / c[0, 1]]
    )
    return statistics(x, signal, np.array([1, c[0, 2] / c[1, 2], c[0, 1] / c[1, 2]]))


def instrumental(x, y, lag=1, double=True):
    """For series with NaN, not absent steps, in their gaps."""
    columns = complete(x[lag:], y[lag:], x[:-lag], y[:-lag])
    c = np.cov(columns)
    s = np.sign(c[0, 1]) * np.sqrt(c[2, 0] / c[3, 1]) if double else c[2, 0] / c[2, 1]
    return statistics(columns[:2], np.array([c[0, 1] * s, c[0, 1] / s]), np.array([1, s]))


def assert_matches(result, expected, rtol=1e-9):
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, rtol=rtol, atol=1e-11, err_msg=name)
