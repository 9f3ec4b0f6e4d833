"""Raboudi et al. (2021): filters for observation noise that is correlated in time."""

import numpy as np

from resmooth import reference as ref
from resmooth.validation.figures import Panel
from resmooth.validation.measurement import Band
from resmooth.validation.trial import Trial
from resmooth.validation.twins import analysis_error, coloured_lorenz96

MEMBERS = 20
FILTERS = (  # Coloured, one step ahead, inflation of anomalies, box radius, published RMSE.
    (False, False, 1.2, 3, 2.07),
    (False, True, 1.2, 4, 1.89),
    (True, False, 1.2, 4, 1.26),
    (True, True, 1.15, 6, 1.02),
)
"""The paper gives its best tuning's score but not the tuning, which is a separate prototype's."""

_NARROWER = Band(0, 1, "the paper finds that modelling the correlation mends the spread")


def run(trial: Trial) -> None:
    """Four SEIK filters under time-correlated observation noise, on Lorenz-96."""
    runs, cycles = trial.size(quick=(4, 70), default=(10, 900), published=(10, 1825))
    # The paper's 20 days leave a transient, which would dominate a quick run.
    spin_up = trial.size(quick=70, default=20)
    system = coloured_lorenz96(spin_up + cycles, runs, trial.rng("twin"))
    assert system.truth is not None
    histograms, excess = {}, {}
    for coloured, ahead, inflation, radius, published in trial.steps("filters", FILTERS):
        result = ref.seik(
            system,
            MEMBERS,
            trial.rng(f"filter {published}"),
            coloured=coloured,
            one_step_ahead=ahead,
            inflation=inflation**2,
            localisation=ref.Localisation.ring(40, radius, taper="box"),
        )
        name, summary = result.method, ref.over_runs(analysis_error(result, spin_up))
        trial.report(
            f"{name}: RMSE, over the {runs - summary.lost} of {runs} runs that did not blow up",
            summary.mean_of_survivors,
            trial.around([published], 0.12, "the published figure, as runs scatter by up to 0.1"),
            published=published,
        )
        enough = Band(0, runs - 2, "a mean needs two runs; a separate prototype lost up to half")
        trial.report(f"{name}: runs that blew up", summary.lost, enough)
        kept = np.s_[spin_up + 1 :, ~result.blown_up]
        members, truth = result.needs("members", "raboudi2021", "")[kept], system.truth[kept]
        excess[name] = ref.rcv(members, truth).std() if members.size else np.nan
        counts = ref.rank_histogram(members, truth, trial.rng("ties"))
        histograms[name] = counts / max(counts.sum(), 1)
    for name in ("SEIKCol", "SEIKCol-OSA"):
        white = name.replace("Col", "")
        ratio = excess[name] / excess[white]
        trial.report(f"SD of the RCV, {name} / {white}", ratio, _NARROWER, finding_holds=ratio < 1)
    title, ranks = "Rank histograms, runs that did not blow up", np.arange(MEMBERS + 1)
    trial.draw("ranks", [Panel(title, "members below the truth", "share", ranks, histograms)])
