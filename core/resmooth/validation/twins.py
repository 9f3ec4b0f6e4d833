"""Twin experiments that several papers share, and their score."""

from typing import Any

import numpy as np

from resmooth import reference as ref
from resmooth.reference.linear_algebra import Array

SUBSYSTEMS = {"extratropics": slice(0, 3), "tropics": slice(3, 6), "ocean": slice(6, 9)}


def on_attractor(model: ref.Model, runs: int, rng: np.random.Generator, time: float = 10) -> Array:
    """Independent states, after `time` units of free running."""
    assert isinstance(model, ref.RungeKuttaModel)
    states = 1 + rng.standard_normal((runs, model.size))
    for k in range(round(time / (model.dt * model.steps))):
        states = model.advance(states, k)
    return states


def fully_observed(
    model: ref.Model, variance: Any, cycles: int, runs: int, rng: np.random.Generator
) -> ref.System:
    """Every variable observed in every cycle, from a first guess as good as an observation."""
    network = ref.Network(np.arange(model.size), variance)
    mean = on_attractor(model, runs, rng, 30 if isinstance(model, ref.CoupledModel) else 10)
    return ref.twin_experiment(model, [network] * cycles, rng, mean=mean, covariance=variance)


def coloured_lorenz96(cycles: int, runs: int, rng: np.random.Generator) -> ref.System:
    """Raboudi et al. (2021): every second variable every 4 steps, psi = 0.8, from climatology."""
    model, network = ref.Lorenz96(steps=4), ref.Network(np.arange(0, 40, 2), 1.0)
    start = on_attractor(model, runs, rng)
    return ref.twin_experiment(
        model,
        [network] * cycles,
        rng,
        mean=np.full_like(start, model.trajectory(start, 25).mean()),
        covariance=1.0,
        start=start,
        noise_correlation=0.8,
    )


def analysis_error(result: ref.Result, discarded: int, part: slice = slice(None)) -> Array:
    """Each run's RMSE at the ends of windows, after the first `discarded` cycles."""
    times, truth = result.window_ends[result.window_ends > discarded], result.system.truth
    assert truth is not None
    return ref.rmse(result.mean[times][..., part], truth[times][..., part])


def error_against_time(result: ref.Result) -> Array:
    """The mean over runs of the RMS error at each time."""
    return np.sqrt((result.errors**2).mean(axis=-1)).mean(axis=-1)
