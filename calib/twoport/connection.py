"""One file of readings: leaves out its flagged rows, and fits the others one frequency at a time."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from calib.arrays import Integers
from calib.errors import InputError
from calib.measure.calibration import Calibration
from calib.measure.result import Quality
from calib.twoport.fit import LOST, Fit, fit_reflect, fit_two_port
from calib.twoport.ports import PairReadings, Port, Reflections
from calib.twoport.result import Doubt, NoResult

ORDINALS = ("first", "second")

Calibrations = tuple[Calibration, Calibration]


class Connection:
    """The readings of the device or of one standard. `name` says which, and begins each message."""

    def __init__(self, name: str, calibrations: Calibrations, readings: PairReadings) -> None:
        """Pairs each six-port's readings with its calibration. An InputError names the six-port at fault."""
        self.name, self._freq_hz = name, readings.freq_hz
        self._ports: list[Port] = []
        for index, calibration in enumerate(calibrations):
            try:
                self._ports.append(Port(calibration, readings, index))
            except InputError as error:
                raise InputError(f"{name}, {ORDINALS[index]} six-port: {error}") from None
        self._faults = self._ports[0].faults | self._ports[1].faults

    @property
    def usable_rows(self) -> int:
        """The number of rows that neither six-port has flagged."""
        return int(np.count_nonzero(self._faults == 0))

    @cached_property
    def _reflections(self) -> list[dict[int, Reflections]]:
        """Each port's Γ in the usable rows, by frequency."""
        return [port.reflections(self._faults == 0) for port in self._ports]

    def warnings(self) -> Iterator[str]:
        """Yields a warning if flagged rows were left out, not counting those at uncalibrated frequencies."""
        faults = self._faults[(self._faults != 0) & (self._faults & Quality.UNCALIBRATED.value == 0)]
        if faults.size:
            flags = _flags_in(faults).name
            yield f"{self.name}: {faults.size} of {self._faults.size} rows were left out as {flags}"

    def fit(self, freq_hz: int) -> Fit:
        """Fits S11, T = S12·S21 and S22 at one frequency, with any doubts. Raises NoResult if it cannot."""
        try:
            estimate, doubts = self._fit(freq_hz)
        except NoResult as error:
            raise NoResult(error.doubt.flag, f"{self.name}: {error}") from None
        return Fit(estimate, [Doubt(flag, f"{self.name}: {cause}") for flag, cause in doubts])

    def _fit(self, freq_hz: int) -> Fit:
        """Does the work of `fit`, but without the connection's name in the messages."""
        faults = self._faults[self._freq_hz == freq_hz]
        if not faults.size:
            raise NoResult(Quality.UNCALIBRATED, "there are no readings at this frequency")
        left_out = _flags_in(faults)
        if faults.all():
            raise NoResult(left_out, f"all its rows are flagged as {left_out.name}")
        ports = [band[freq_hz] for band in self._reflections]
        try:
            estimate, doubts = (fit_reflect if self.name == "reflect" else fit_two_port)(*ports)
        except NoResult as error:
            if not left_out:
                raise
            raise NoResult(left_out, f"without the rows flagged as {left_out.name}, {error}") from None
        if LOST in doubts and self.name != "device":
            raise NoResult(*LOST)
        for ordinal, port in zip(ORDINALS, ports, strict=True):
            if port.stale:
                cause = f"the {ordinal} six-port's detectors disagree: its calibration is stale or another's"
                doubts.append(Doubt(Quality.INCONSISTENT, cause))
        return Fit(estimate, doubts)


def _flags_in(faults: Integers) -> Quality:
    """Returns every quality flag that is set in any of these rows."""
    return Quality(int(np.bitwise_or.reduce(faults)))
