"""Checks whether a second port loads a resonator, which S11 alone would take for the resonator's own loss.

With the couplings β₁ and β₂, Q₀ = Q·(1 + β₁ + β₂), and each port's circle has the diameter
d = 2·β / (1 + β₁ + β₂). So Q₀ = Q / (1 − d₁/2 − d₂/2), and at the resonance |S21|² = d₁·d₂.
"""

import numpy as np

from calib.measure.result import Quality
from calib.sensing.analysis import Fields, flagged
from calib.sensing.resonance.result import Resonance
from calib.sensing.sweep import Sweep


def for_a_second_port(found: Resonance, sweep: Sweep, transmission: Sweep) -> Fields:
    """Gives fields that withhold the unloaded Q and the coupling if a second port loads the resonator.

    It gives none unless that port moves the unloaded Q by more than its u95.

    The line to the second port is taken to lose as much as that to the first, which the highest |S11| shows.
    """
    on_it = np.abs(transmission.freq_hz - found.f0_hz) < found.f0_hz / found.q_loaded
    s21 = np.abs(transmission.gamma[on_it]).max(initial=0)
    d1 = 2 * found.coupling / (1 + found.coupling)
    d2 = (s21 / np.abs(sweep.gamma).max()) ** 2 / d1
    if found.q_loaded <= (found.q_unloaded + found.q_unloaded_u95) * (1 - d1 / 2 - d2 / 2):
        return {}
    cause = (
        f"an S21 of {s21:.2g} shows that a second port loads the resonator, so S11 gives neither the "
        f"coupling nor the unloaded Q, which is over {found.q_unloaded:.0f}"
    )
    withheld = dict.fromkeys(("q_unloaded", "q_unloaded_u95", "coupling", "coupling_u95"))
    return withheld | flagged(Quality.UNCERTAIN, cause)
