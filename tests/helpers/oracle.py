"""The smoother written out term by term, with no recursion. Time is the first axis."""

import numpy as np


def correction(increments, gains, lag=None):
    """The sum over later cycles of each increment times every gain on the way to it."""
    increments = np.nan_to_num(np.asarray(increments, float))
    gains = np.broadcast_to(np.asarray(gains, float), increments.shape)
    count, total = len(increments), np.zeros(increments.shape)
    for t in range(count):
        for later in range(t + 1, count if lag is None else min(count, t + lag + 1)):
            total[t] += gains[t:later].prod(axis=0) * increments[later]
    return total


def state(analysis, increments, gains, lag=None):
    return np.asarray(analysis, float) + correction(increments, gains, lag)


def sd(analysis_variance, forecast_variance, gains, lag=None):
    analysis_variance = np.asarray(analysis_variance, float)
    reduction = correction(forecast_variance - analysis_variance, np.square(gains), lag)
    variance = analysis_variance - reduction
    return np.sqrt(np.where(variance < 0, np.nan, variance))


def assert_close(actual, expected, tolerance=None):
    """Missing in the same places, and equal to the rounding of the result's own type."""
    actual = np.asarray(actual)
    assert actual.shape == np.shape(expected)
    tolerance = tolerance or (2e-7 if actual.dtype == np.float32 else 1e-12)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def score(result, analysis, truth):
    """The per cent of an atmosphere's RMSE removed, by area, less the last four cycles."""
    scores = []
    for name in ("ps", "t", "u", "v"):
        area = np.cos(np.radians(truth[truth[name].dims[-2]]))
        before, after = (
            ((one[name] - truth[name])[:-4] ** 2).weighted(area).mean()
            for one in (analysis, result)
        )
        scores.append(100 * (1 - np.sqrt(after / before)))
    return np.mean(scores)
