"""Checks that the settings can do what they say, given the store and what commands have changed."""

from calib.errors import InputError
from calib.formats import calibration as calibration_file
from calib.measure.plane import Plane
from daemon.settings import MeasureSettings, Settings
from daemon.settings.advice import warnings_about
from daemon.storage.state import State


class ConfigurationCheck:
    """Finds the warnings of the `configuration` alarm. `stored` are the ids of the stored calibrations."""

    def __init__(self, settings: Settings, stored: list[str], state: State, z0: float) -> None:
        self._settings = settings
        self._fixture = settings.fixture.fixture(z0)
        self._file = _file_warning(settings, stored, state) if stored else None
        self._checked: tuple[object, ...] = ()
        self._found: list[str] = []

    def problems(self, plan: MeasureSettings, state: State, plane: Plane | None = None) -> list[str]:
        """Lists the warnings about the settings. They are worked out anew only when an input changes."""
        if (plan, state.baseline, state.baseline_plane, state.activated, plane) != self._checked:
            self._checked = (plan, state.baseline, state.baseline_plane, state.activated, plane)
            fixture = self._fixture and self._fixture.problem(plan.frequencies_hz)
            self._found = [
                *([f"fixture.touchstone: {fixture}"] if fixture else []),
                *warnings_about(
                    self._settings, plan.frequencies_hz, state.baseline, state.baseline_mismatch(plane)
                ),
                *([self._file[1]] if self._file and self._file[0] not in state.activated else []),
            ]
        return self._found


def _file_warning(settings: Settings, stored: list[str], state: State) -> tuple[str, str] | None:
    """Returns the id in `calibration.file` and a warning if that file was never imported, else None.

    A file that was imported, and has since been superseded, needs no warning.
    """
    if settings.calibration.file is None:
        return None
    try:
        cal_id = calibration_file.load(settings.calibration.file).id
    except InputError:
        return None  # it may have been tidied away after its import
    # Ids begin with their time. With no record of imports, one older than the store was probably pruned.
    if cal_id in (*stored, *state.imported) or (not state.imported and cal_id < min(stored)):
        return None
    return (
        cal_id,
        "calibration.file is read only while the store is empty: use `sixport ctl import` for this one",
    )
