"""The time that the manual allows for a sudden fault to show. Until it is up, a wrong Γ is excused."""

from tests.simulation.plant import TRACKING_INTERVAL_S

UNCHECKED_AFTER_S = 3 * 15 * TRACKING_INTERVAL_S  # the longest gap, and two more if rounds cannot be read
UNTRACKED_READINGS, FROZEN_READINGS = 100, 4


class Grace:
    def __init__(self, plant):
        self._plant = plant
        self._changed_s, self._readings_left, self._frozen_left = None, 0, 0
        self._was_lost = False
        self.until_s = 0.0  # when it last held

    @property
    def holds(self):
        return self._changed_s is not None or self._frozen_left > 0

    def sudden_change(self):
        self._changed_s, self._readings_left = self._plant.clock.now, UNTRACKED_READINGS

    def converter_froze(self):
        self._frozen_left = FROZEN_READINGS

    def reading_came(self, was_excused):
        self._frozen_left -= was_excused  # one that was taken before the converter froze does not count
        self._readings_left -= 1

    def health_came(self, health, heard_s):
        """The first round after the change ends it, whether it is accepted or finds the board lost."""
        age_s, lost = (health["tracking"] or {}).get("age_s"), "lost" in health["conditions"]
        round_s = heard_s if lost and not self._was_lost else None if age_s is None else heard_s - age_s
        if None not in (self._changed_s, round_s) and round_s > self._changed_s + 1:
            self._changed_s = None
        self._was_lost = lost

    def tick(self):
        plant = self._plant
        if self._changed_s is not None:
            overdue = plant.clock.now - self._changed_s > UNCHECKED_AFTER_S
            if overdue if plant.is_tracked else self._readings_left < 0:
                self._changed_s = None
        if self.holds:
            self.until_s = plant.clock.now
