"""Sorts a capture into the detectors' law, their noise, and each load's mean powers by frequency."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Integers, Mask, Reals, group_means, groups_of
from calib.capture import CLIPPED_BITS, DARK, UNLOCKED_BIT, Capture
from calib.detectors.level_sweep import fit_linearization
from calib.detectors.linearization import Linearization
from calib.detectors.log_sweep import fit_log_curves
from calib.detectors.noise import Noise, Repeats, departures
from calib.detectors.powers import Detectors, Refinement
from calib.detectors.quantization import quantization_in
from calib.detectors.sweep_model import FEWEST_LEVELS
from calib.errors import CalibrationError, InputError
from calib.kit import Kit
from calib.kit.ring import SMALLEST_RING
from calib.kit.sufficiency import shortfall
from calib.solve.loads import Loads
from calib.statistics import U95_PER_SIGMA

MOST_LOADS = 256  # at one frequency; the fit's cost grows with the cube
_FEWEST_LEVELS = 3  # with the step in, for a sweep to replace a given law: fewer may be stray rows
# Loads whose volts differ by ten times their noise should span several dB. A slope that is given in mV where
# volts are meant makes that a thousand times less.
_CLEAR_OF_NOISE, _LEAST_SPAN_DB = 10.0, 0.2
_MOST_NAMED = 3  # absent loads, to keep a message short
_FLICKER = 0.3  # of the quantization's noise: repeats show about this much, even if the dark rows do not


@dataclass(frozen=True, eq=False)
class FrequencyData:
    """All that one frequency is solved from. `repeats` are each load's powers, row by row."""

    loads: Loads
    repeats: list[Reals]
    noise: Noise
    notes: list[str]
    additive_share: float = 0.0  # the additive noise of the worst detector, over its typical power
    law: Refinement | None = None


def swept_at(capture: Capture, given: Linearization | None) -> int | None:
    """Returns the frequency of the capture's level sweep, or None if it has none.

    A sweep with the step attenuator is preferred. A few stray rows are no sweep if a law is `given`.
    """
    stepped_hz = _stepped_at(capture, _FEWEST_LEVELS)
    if stepped_hz is None and (swept_hz := _levels_at(capture)) is not None:
        return swept_hz
    # With no law to fall back on, the fit is left to say what even a stray row lacks.
    return stepped_hz if given or stepped_hz is not None else _stepped_at(capture, 1)


def _stepped_at(capture: Capture, fewest: int) -> int | None:
    """Returns the frequency at which the step is in at the most levels, or None if that is under `fewest`."""
    level, step = capture.integers("level"), capture.integers("step")
    states = np.unique(np.stack([capture.freq_hz, level], axis=1)[capture.sound() & (step > 0)], axis=0)
    if not len(states):
        return None
    freq_hz, levels = Counter(states[:, 0].tolist()).most_common(1)[0]
    return int(freq_hz) if levels >= fewest else None


def _levels_at(capture: Capture) -> int | None:
    """Returns the frequency at which the most loads were read at enough levels, or None if no load was."""
    level = capture.integers("level")
    if np.ptp(level) < FEWEST_LEVELS - 1 or not (sound := capture.sound()).any():
        return None
    freq_hz = capture.freq_hz[sound]
    load = groups_of(freq_hz, capture.load[sound])
    states = np.unique(groups_of(load, level[sound]), return_index=True)[1]
    swept = (np.bincount(load[states]) >= FEWEST_LEVELS)[load[states]]
    return Counter(freq_hz[states][swept].tolist()).most_common(1)[0][0] if swept.any() else None


def diodes_swept_at(capture: Capture, given: Linearization | None) -> int | None:
    """Returns the frequency of the level sweep, or None if there is none or it is not of diodes' volts."""
    return None if capture.linear or (given and given.logarithmic) else swept_at(capture, given)


def can_do_without_sweep(capture: Capture, given: Linearization | None) -> bool:
    """Says whether the capture has a sweep whose failure would leave the given law standing.

    Diodes that fail a sweep with the step have shown a fault, which no law would mend.
    """
    if given is None or capture.linear or swept_at(capture, given) is None:
        return False
    return given.logarithmic or _stepped_at(capture, _FEWEST_LEVELS) is None


def without_sweep(capture: Capture) -> Capture:
    """Returns the capture with each load, at each frequency, only at the level and step nearest the usual."""
    state = 2 * capture.integers("level") + capture.integers("step")
    away = np.where(capture.sound(), np.abs(state - state[capture.at_usual_level()][0] - 0.25), np.inf)
    load = groups_of(capture.freq_hz, capture.load)
    nearest = np.full(load.max() + 1, np.inf)
    np.minimum.at(nearest, load, away)
    return capture.only(away == nearest[load])


def sweep_of(capture: Capture, freq_hz: int) -> Capture:
    """Returns the rows of the level sweep: the unclipped dark rows, and the sound rows at this frequency.

    If the capture has times of visits, the rows of each load, level and step are averaged into one.
    """
    dark = (capture.load == DARK) & (capture.integers("flags") & CLIPPED_BITS == 0)
    lit = capture.sound() & (capture.freq_hz == freq_hz)
    rows, volts = dark | lit, capture.values.copy()
    if capture.visit_s is not None:  # a state's visits differ by the drift, which its mean is free of
        swept = np.flatnonzero(lit)
        state = groups_of(capture.load[lit], capture.integers("level")[lit], capture.integers("step")[lit])
        first = np.unique(state, return_index=True)[1]
        volts[swept[first]] = group_means(volts[swept], state)
        rows[np.delete(swept, first)] = False
    return replace(capture, values=volts).only(rows)


def choose_linearization(capture: Capture, given: Linearization | None) -> Linearization | None:
    """Returns the detectors' law: fitted to the capture's sweep, or else the given law with fresh offsets.

    A capture of powers gives None. Raises CalibrationError if the sweep fails or there is neither sweep nor
    law, and InputError if the given law does not suit the capture.
    """
    if capture.linear:
        return None
    flags = capture.integers("flags")
    dark = (capture.load == DARK) & (flags & CLIPPED_BITS == 0)
    lit = capture.sound()
    if (freq_hz := diodes_swept_at(capture, given)) is not None:
        sweep = sweep_of(capture, freq_hz)
        level, step = sweep.integers("level"), sweep.integers("step")
        return fit_linearization(sweep.load, level, step > 0, sweep.values, quantization_in(capture))
    if given is None:
        _refuse_if_all_flagged(flags[capture.load != DARK])
        raise CalibrationError(
            "the capture has volts but no sweep over levels, so the detectors cannot be linearized: "
            "add a sweep, declare a law in [detectors], pass an earlier linearization, "
            "or give linear powers as p1..p4"
        )
    if given.detectors < capture.detectors or (given.detectors > capture.detectors and not given.declared):
        raise InputError(
            f"the detectors' law is for {given.detectors} detectors, and the capture has {capture.detectors}"
        )
    given = given.of_first(capture.detectors)
    given = given.with_dark(capture.values[dark]) if dark.any() else given
    if given.table.size and lit.any():
        _check_slope(given, capture.only(capture.at_usual_level()))
    if given.logarithmic and (freq_hz := swept_at(capture, given)) is not None:
        usual = capture.values[capture.at_usual_level()]
        return fit_log_curves(given, sweep_of(capture, freq_hz), usual).centred_on(usual)
    return given.centred_on(capture.values[lit]) if given.declared and lit.any() else given


def _check_slope(law: Linearization, capture: Capture) -> None:
    """Raises InputError if the volts clearly follow the load, yet the law gives one power for them all."""
    state = groups_of(capture.freq_hz, capture.load)
    means = group_means(capture.values, state)
    follows = means.std(axis=0) > _CLEAR_OF_NOISE * (capture.values - means[state]).std(axis=0)
    span_db = np.ptp(10 * np.log10(law.apply(means).powers), axis=0).max()
    if follows.any() and len(means) < len(state) and span_db < _LEAST_SPAN_DB:
        raise InputError(
            f"by the declared law, all loads are within {span_db:.2g} dB, so a unit is probably wrong: "
            "detectors.slope_v_per_db is in volts (-0.025 for -25 mV/dB); check serial.scale too"
        )


def _refuse_if_all_flagged(flags: Integers) -> None:
    if len(flags) and (flags & (CLIPPED_BITS | UNLOCKED_BIT)).all():
        raise CalibrationError(f"{_complaint(flags)} in every reading")


def _complaint(flags: Integers) -> str:
    """Says in words what the commonest of these board flags means. The bits below the lock's are clipping."""
    counts = [np.count_nonzero(flags & (1 << bit)) for bit in range(UNLOCKED_BIT.bit_length())]
    bit = int(np.argmax(counts))
    return "the source is not locked" if 1 << bit == UNLOCKED_BIT else f"detector {bit + 1} is clipped"


class GroupedCapture:
    """A capture as powers, sorted into groups, with the detectors' noise that their scatter shows.

    A group is the repeats of one load at one frequency, level and step.
    """

    def __init__(
        self,
        capture: Capture,
        kit: Kit,
        linearization: Linearization | None,
        quantization: Reals | None = None,
    ) -> None:
        """Groups the rows. Raises CalibrationError if all are dark or flagged, or some cannot be linearized.

        `quantization` is by default found from the capture, so give it if the values have been corrected.
        """
        self._capture, self._kit = capture, kit
        self._quantization = quantization_in(capture) if quantization is None else quantization
        self._ring = kit.ring_among(np.unique(capture.load))
        self._flags = capture.integers("flags")
        lit = capture.load != DARK
        self.frequencies: list[int] = np.unique(capture.freq_hz[lit]).tolist()
        if not self.frequencies:
            raise CalibrationError("the capture has only dark readings")
        _refuse_if_all_flagged(self._flags[lit])
        flagged = self._flags & (CLIPPED_BITS | UNLOCKED_BIT) != 0
        self._flagged_rows = np.flatnonzero(lit & flagged)
        self._group_rows(np.flatnonzero(lit & ~flagged), Detectors(linearization))
        dark_noise = linearization.dark_noise if linearization else np.zeros(capture.detectors)
        noise = self._repeats.estimate(np.maximum(dark_noise, _FLICKER * self._quantization))
        self._noise_known = noise is not None
        self._noise = self._repeats.floor if noise is None else noise
        if linearization and noise is None:
            self._noise = replace(self._noise, additive=linearization.dark_noise)
        # A quiet converter's repeats agree on one load, and flicker between two steps on another.
        self._scatter = np.bincount(self._state, self._repeats.chi2(self._quantized(self._noise)))
        dof = np.bincount(self._state, self._repeats.dof).astype(np.int64)
        self._dof = dof if self._noise_known else np.zeros_like(dof)

    def _quantized(self, noise: Noise) -> Noise:
        """Returns the noise with the converter's quantization included in its additive part."""
        return replace(noise, additive=np.hypot(noise.additive, self._quantization))

    def _group_rows(self, rows: Integers, detectors: Detectors) -> None:
        """Converts these rows to powers, and stores each group's statistics and each load's group.

        Raises CalibrationError if some volts give no finite power.
        """
        capture = self._capture
        names, load = np.unique(capture.load[rows], return_inverse=True)
        level, step = capture.integers("level")[rows], capture.integers("step")[rows]
        table = np.stack([capture.freq_hz[rows], load, level, step], axis=1)
        # A fixed order of summation makes the result independent of the order of the rows.
        order = np.lexsort((*capture.values[rows].T, *table.T[::-1]))
        keys, group = np.unique(table[order], axis=0, return_inverse=True)
        values, group = capture.values[rows[order]], group.ravel()
        powers = detectors.powers(values)
        if not np.isfinite(powers.value).all():
            raise CalibrationError("some volts are far outside the range of the linearization")
        # Only the repeats within a visit show the detectors' noise: between visits, the switch adds its own.
        times = np.zeros(len(group)) if capture.visit_s is None else capture.visit_s[rows[order]]
        visits, visit = np.unique(np.stack([group, times], axis=1), axis=0, return_inverse=True)
        self._repeats, self._state = Repeats(powers, visit.ravel()), visits[:, 0].astype(np.int64)
        self._count, self._slopes = np.bincount(group), group_means(powers.slope, group)
        # A visit's throw is common to its nᵢ readings, so the mean keeps Σ nᵢ² / (Σ nᵢ)² of its variance.
        self._throw_share = np.bincount(self._state, self._repeats.count**2) / self._count**2
        self._means, self._errors = group_means(powers.value, group), group_means(powers.errors, group)
        self._outside: Mask = np.bincount(group, powers.outside) > self._count / 2
        self._rows = np.split(powers.value, np.cumsum(self._count)[:-1])
        # Of a swept load, take the state at which most loads were read, or else the nearest to it.
        usual = Counter(map(tuple, keys[:, 2:].tolist())).most_common(1)[0][0]
        self._groups: dict[int, dict[str, int]] = {}
        for index in np.argsort(np.abs(keys[:, 2:] - usual).sum(axis=1), kind="stable").tolist():
            self._groups.setdefault(int(keys[index, 0]), {}).setdefault(str(names[keys[index, 1]]), index)

    def at(self, freq_hz: int) -> FrequencyData:
        """Returns all that this frequency is solved from. Raises CalibrationError for too few loads."""
        names, notes = self._loads_to_fit(freq_hz)
        groups = np.array([self._groups[freq_hz][name] for name in names])
        overall, each = departures(self._scatter[groups], self._dof[groups])
        notes += [f"{name} was unsteady, and counts for less" for name in np.array(names)[each > overall]]
        if self._outside[groups].any():
            notes.append("some loads read outside the linearized range")
        noise, powers = self._noise, self._means[groups]
        ring = np.isin(names, self._ring.loads)
        known = [self._kit.standards.get(name) for name in names]
        # Noise falls with the number of repeats. Quantization does not, since they may all round alike.
        slopes = self._slopes[groups]
        of_noise = noise.variance(powers, slopes) * (each / self._count[groups])[:, None]
        loads = Loads(
            names=tuple(names),
            powers=powers,
            variance=of_noise + (self._quantization * slopes) ** 2,
            scale=noise.scale(powers),
            errors=self._errors[groups],
            ideals=np.array([load.gamma_at(freq_hz) if load else np.nan for load in known], dtype=complex),
            ideal_sigma=np.array([load.u95_at(freq_hz) if load else 0 for load in known]) / U95_PER_SIGMA,
            ring=ring if ring.sum() >= SMALLEST_RING else np.zeros_like(ring),
            clockwise=self._ring.clockwise,
            noise_known=self._noise_known,
            throw_share=self._throw_share[groups],
            sliding=self._kit.sliding,
        )
        noise = Noise(noise.relative * overall**0.5, noise.additive * overall**0.5, noise.balance)
        typical = np.median(np.abs(powers) / slopes, axis=0)  # in the unit of the additive noise
        additive = float(np.nan_to_num(self._quantized(noise).additive / typical, posinf=0).max())
        return FrequencyData(
            loads, [self._rows[group] for group in groups], self._quantized(noise), notes, additive
        )

    station = at  # its released name

    def _loads_to_fit(self, freq_hz: int) -> tuple[list[str], list[str]]:
        """Returns the names of the loads to fit, and a note for each load of the kit that has no usable row.

        Raises CalibrationError if they cannot determine the junction, and InputError if they are too many.
        """
        read, kit = self._groups.get(freq_hz, {}), self._kit
        if len(read) > MOST_LOADS:
            raise InputError(f"{freq_hz} Hz has {len(read)} loads, and the limit is {MOST_LOADS}")
        absent = {
            name: self._absence(freq_hz, name)
            for name in (*kit.standards, *self._ring.loads, *kit.positions, *kit.verify)
            if name not in read
        }
        listed = [name for name in (*self._ring.loads, *kit.standards) if name in read]
        unlisted = sorted(set(read) - {*listed, *kit.verify})
        ideals = np.array(
            [load.gamma_at(freq_hz) for name, load in kit.standards.items() if name in read], dtype=complex
        )
        slides = sum(len(read.keys() & slide.loads) >= SMALLEST_RING for slide in kit.sliding.values())
        ring, detectors = len(listed) - len(ideals), self._capture.detectors
        if lack := shortfall(ideals, ring, len(unlisted), detectors, slides):
            causes = [cause for name, cause in absent.items() if name not in kit.verify]
            raise CalibrationError("; ".join([*causes[:_MOST_NAMED], lack]))
        return listed + unlisted, list(absent.values())

    def _absence(self, freq_hz: int, name: str) -> str:
        """Says why a load has no usable row at this frequency: it was flagged, or it was not read."""
        rows = self._flagged_rows
        rows = rows[(self._capture.freq_hz[rows] == freq_hz) & (self._capture.load[rows] == name)]
        return f"{_complaint(self._flags[rows])} on {name}" if len(rows) else f"{name} was not read"
