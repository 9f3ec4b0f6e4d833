"""Every gain of the production engine, beside the best fixed gamma."""

from resmooth.validation.gains import eddies, ensembles, fixed_b
from resmooth.validation.trial import Trial


def run(trial: Trial) -> None:
    """Every gain beside the best fixed gamma, on fixed-B and on ensemble archives."""
    fixed_b.run(trial)
    ensembles.run(trial)
    eddies.run(trial)
