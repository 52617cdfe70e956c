"""A neighbour on the mast, under the turned clock."""

import pytest

from calib import Quality
from sim.config import ForeignConfig
from tests.simulation.story import running
from tests.simulation.test_told_stories import POLICY, begun, flags, good, stands
from tests.simulation.uses import Feeder, Liquid

BURSTS = ForeignConfig(kind="noise", duty=0.6)


def said(story, text):
    return [line for line in story.told if text in line]


@pytest.mark.parametrize("interval_s", [5, 600])
def test_by_default_it_is_named_and_nothing_is_recalibrated(interval_s):
    with begun(policy=POLICY, tracking={"enabled": True, "interval_s": interval_s}) as story:
        story.plant.board.foreign = BURSTS
        assert stands(story, "interference")
        story.restart()
        story.wait(10)
        assert all(quality & Quality.INTERFERENCE for quality in flags(story))
        assert said(story, "auto-drift") == said(story, "alarm/drift") == []
        story.plant.board.foreign = None
        assert good(story, within_s=60)


def test_with_no_rounds_both_causes_are_named():
    with begun(tracking={"enabled": False}) as story:
        story.plant.board.foreign = BURSTS
        assert stands(story, "drift")
        assert "has drifted, or a foreign wave" in story.oracle.alarms["drift"]["cause"]


@pytest.mark.parametrize("gain", [0.97, 1.03])
def test_drift_of_either_sign_is_never_called_a_wave(gain):
    with begun() as story:
        story.oracle.grace.sudden_change()
        story.plant.board.gains = [1, gain, 1, 1]
        story.wait(20)
        assert (good(story), said(story, "alarm/interference")) == (True, [])


def test_rounds_stand_in_for_the_check_that_is_given_up():
    with begun(interference={}) as story:
        story.wait(30)
        for gain in (1.05, 0.95):
            story.oracle.grace.sudden_change()
            story.plant.board.gains = [1, gain, 1, 1]
            assert story.wait(8, lambda: not story.oracle.grace.holds)
            assert good(story)


def test_a_wave_too_strong_to_take_out_is_flagged_and_still_trips_its_alarm():
    with begun(interference={}, alarms={"neighbour": {"quantity": "foreign_db", "above": -8}}) as story:
        story.plant.board.foreign = ForeignConfig(level_db=0)
        assert stands(story, "interference")
        assert story.wait(15, lambda: story.oracle.is_active("interference"))
        assert story.oracle.alarms["neighbour"]["cause"].startswith("Foreign wave")
        story.plant.board.foreign = None
        assert story.wait(5, lambda: not story.oracle.is_active("neighbour"))


def test_a_calibration_by_hand_that_the_wave_reaches_is_refused():
    with begun(interference={}) as story:
        story.plant.board.foreign = ForeignConfig(reaches_standards=True)
        assert "foreign wave" in story.ask("recalibrate", manual=True)["error"]


@pytest.mark.parametrize("loads", [("dut",), ("dut", "dark"), None])
def test_the_offsets_are_not_read_with_the_antenna_on(loads):
    def offsets():
        return story.ask("export")["data"]["linearization"]["offsets"]

    with running(1, {"interference": {}}, use=Feeder(), law="square", loads="full") as story:
        story.plant.board._loads = loads or story.plant.board._loads
        story.restart()
        before, story.plant.board.foreign = offsets(), ForeignConfig(level_db=-14)
        assert story.ask("recalibrate", manual=True)["status"] == "ok"
        assert offsets() == pytest.approx(before, abs=2e-5)


@pytest.mark.parametrize("settings", [{}, {"interference": {}}])
def test_a_probes_references_are_refused_or_cleaned(settings):
    with begun(Liquid, **settings) as story:
        story.plant.board.foreign = ForeignConfig(level_db=-12, duty=1)
        if settings:
            assert good(story)  # a new wave is doubted until a round has shown that it is no drift
        assert story.ask("references", temp_c=25)["status"] == ("ok" if settings else "error")


def test_a_gain_step_is_not_taken_for_a_wave_until_a_round_has_looked():
    with begun(interference={}, tracking={"enabled": True, "interval_s": 600}) as story:
        for gain in (1.08, 0.92):
            story.plant.board.gains = [1, gain, 1, 1]  # with no time of grace
            story.wait(5)
            story.restart()
            story.wait(2)


@pytest.mark.parametrize("level_db", [0, 8])
def test_a_wave_stronger_than_our_own_is_named_and_blames_no_detector(level_db):
    with begun() as story:
        story.plant.board.foreign = ForeignConfig(level_db=level_db)
        assert stands(story, "interference")
        assert not story.oracle.is_active("detector")


def test_a_neighbour_that_comes_and_goes_is_one_alarm():
    with begun() as story:
        for story.plant.board.foreign in [ForeignConfig(), None] * 2:
            story.wait(10 if story.plant.board.foreign else 30)
        assert (len(said(story, "alarm/interference")), story.oracle.all_good()) == (1, True)
        assert story.wait(70, lambda: story.oracle.health["status"] == "ok")
