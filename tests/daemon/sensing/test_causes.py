"""The cause of the `analysis` alarm follows what is wrong, but not a number that moves within it."""

from calib import Quality
from daemon.conditions import Use
from daemon.sensing.analyst import Analyst
from daemon.sensing.results import Found
from daemon.settings import Settings


def test_a_new_cause_is_stated_once_it_has_lasted():
    analyst = Analyst(Settings(id="t", serial={"port": "none"}, resonance={}), None, None, None)

    def stated_after(*causes):
        for cause in causes:
            analyst._watch(
                Found("resonance", {"quality": Quality.NO_RESULT, "cause": cause}, 0.0, Use.NOTHING)
            )
        return list(analyst.conditions.values())

    assert stated_after("1 good point", "2 good point") == []
    assert stated_after("3 good point", "4 good point", "5 good point") == ["resonance: 3 good point"]
    assert stated_after("no dip", "6 good point", "no dip", "no dip") == ["resonance: 3 good point"]
    assert stated_after("no dip") == ["resonance: no dip"]
