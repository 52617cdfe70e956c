"""The reflections along a cable: where they are and how large, and what has changed since a baseline."""

import numpy as np

from calib.errors import InputError
from calib.sensing.cable.axis import Axis
from calib.sensing.cable.baseline import changes_since
from calib.sensing.cable.echoes import Echoes
from calib.sensing.cable.loss import Loss, StatedLoss, as_seen
from calib.sensing.cable.peaks import Peak
from calib.sensing.cable.result import Cable
from calib.sensing.cable.terms import Terms
from calib.sensing.sweep import Sweep

_MOST_DRAWN = 512  # values of the profile, which goes into every result


def along_the_cable(
    sweep: Sweep, velocity_factor: float, baseline: Sweep | None, smallest: float, stated: StatedLoss
) -> Cable:
    """Finds a cable's reflections, sets its echoes apart, and lists the changes since any `baseline`.

    With a loss, a far fault is smaller at the port than `smallest`, so a second search goes deeper. It does
    so only as far as the first has shown a cable: beyond that, every ripple would grow into a fault. It adds
    peaks, and leaves those of the first as they are. Noise sets its floor at the port, and so is never
    amplified. Raises InputError for a velocity factor or a loss that is out of range.
    """
    if not 0 < velocity_factor <= 1:
        raise InputError("the velocity factor is a fraction of the speed of light, such as 0.66")
    sweep.require_points_for("cable")
    axis = Axis(sweep, velocity_factor)
    loss = Loss(stated, sweep, axis.window)
    terms = Terms(axis, sweep.gamma, sweep.errors(), smallest)
    found = terms.peaks()
    echoes = Echoes(found, axis, loss.gain)
    real = echoes.without(found)
    last_m = real[-1].distance_m if real else 0.0
    deepest = smallest / loss.gain(last_m)  # what the port sees of `smallest` at the last reflection

    def gain(distance_m: float) -> float:
        """Gives the factor that undoes the loss as far as the last reflection's lobe, and 1 beyond it."""
        return loss.gain(min(distance_m, last_m)) if distance_m < last_m + axis.resolution_m else 1.0

    def large(peaks: list[Peak]) -> list[Peak]:
        return [peak for peak in peaks if peak.size * gain(peak.distance_m) > smallest]

    if deepest < terms.floor <= smallest:  # it was `smallest` that ended the search, and not the noise
        first, terms = terms, terms.down_to(deepest)
        found = first.peaks_with(terms)
        echoes = Echoes(found, axis, loss.gain)
        found, real = large(found), large(echoes.without(found))
    changes, stretch = None, None
    if baseline:
        changed, stretch = changes_since(sweep, baseline, velocity_factor, deepest)
        if changed.floor < smallest:  # this was the deeper search, so it may only add to the plain one
            differences = changed.down_to(smallest).peaks_with(changed)
        else:
            differences = changed.peaks()
        changes = [loss.reflection(peak) for peak in echoes.without(large(differences), real)]
    profile = np.abs(terms.transform(sweep.gamma))
    # A long profile is cut into parts, and each is drawn at its highest, so that no peak is lost.
    edges = np.linspace(0, len(profile), min(len(profile), _MOST_DRAWN), endpoint=False).astype(int)
    gains = [gain(at) for at in (edges + 0.5) * axis.range_m / len(profile)] if stated.db_per_m else 1.0
    return Cable(
        reflections=[loss.reflection(peak) for peak in real],
        echoes=[as_seen(peak) for peak in found if peak not in real],
        changes=changes,
        stretch=stretch,
        resolution_m=axis.resolution_m,
        range_m=axis.range_m,
        floor=max(terms.floor, smallest),
        profile=np.maximum.reduceat(profile, edges) * gains,
        usable_range_m=axis.usable_range_m,
        far_floor=terms.floor * gain(last_m),
    )
