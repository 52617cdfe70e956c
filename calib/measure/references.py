"""How the board read at calibration, for comparison with how it reads later."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from calib.arrays import Integers, Reals, group_means, groups_of
from calib.capture import DARK, Capture

INTERNAL = "internal-"  # prefixes an internal load's name, where a load connected by hand has it too


@dataclass(frozen=True, eq=False)
class References:
    """How each load read at calibration, which rounds and checks are later compared with.

    `powers` has each frequency's mean powers, (loads, detectors), which are 0 for a load that was not read
    well. `lit_repeats` and `dark_repeats` are, by detector, the chance that a value repeats exactly, with the
    source on and off.
    """

    loads: tuple[str, ...]
    powers: Mapping[int, Reals]
    readings: float  # in each mean
    lit_repeats: Reals
    dark_repeats: Reals

    @classmethod
    def of(cls, capture: Capture, powers: Reals) -> Self:
        """Averages `powers`, which has a row for each of the capture's, by frequency and load.

        Only rows at the usual level count. An internal load takes the place of a load by hand of its name.
        """
        usual, dark = capture.at_usual_level(), capture.load == DARK
        names, load = np.unique(capture.load[usual], return_inverse=True)
        frequencies, frequency = np.unique(capture.freq_hz[usual], return_inverse=True)
        cells, group = np.unique(frequency * len(names) + load, return_inverse=True)
        means = np.zeros((len(frequencies) * len(names), capture.detectors))
        means[cells] = group_means(powers[usual], group)
        visit = group if capture.visit_s is None else groups_of(group, capture.visit_s[usual])
        lit_repeats = _chance_of_repeating(capture.values[usual], visit)
        labels = names.tolist()
        own = [index for index, name in enumerate(labels) if INTERNAL + name not in labels]
        by_frequency = means.reshape(-1, len(names), capture.detectors)[:, own]
        dark_repeats = lit_repeats
        if dark.any():
            dark_repeats = _chance_of_repeating(capture.values[dark], np.zeros(dark.sum(), dtype=np.int64))
        return cls(
            loads=tuple(labels[index].removeprefix(INTERNAL) for index in own),
            powers=dict(zip(frequencies.tolist(), by_frequency, strict=True)),
            readings=len(group) / len(cells),
            lit_repeats=lit_repeats,
            dark_repeats=dark_repeats,
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "loads": list(self.loads),
            "readings": self.readings,
            "lit_repeats": self.lit_repeats.tolist(),
            "dark_repeats": self.dark_repeats.tolist(),
            "powers": {str(freq_hz): powers for freq_hz, powers in self.powers.items()},
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        loads, count = tuple(map(str, stored["loads"])), len(stored["lit_repeats"])
        return cls(
            loads,
            {
                int(freq): np.array(rows, float).reshape(len(loads), count)
                for freq, rows in stored["powers"].items()
            },
            float(stored["readings"]),
            *(np.array(stored[key], float).reshape(count) for key in ("lit_repeats", "dark_repeats")),
        )


def _chance_of_repeating(values: Reals, group: Integers) -> Reals:
    """Estimates, by detector, the chance that successive values within a `group` are exactly equal.

    It is (equal + 1) / (pairs + 1), so that no evidence gives 1.
    """
    order = np.argsort(group, kind="stable")
    same_load = np.diff(group[order]) == 0
    equal = (np.diff(values[order], axis=0) == 0)[same_load]
    return np.asarray((equal.sum(axis=0) + 1) / (len(equal) + 1))
