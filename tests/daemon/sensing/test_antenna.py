"""An antenna, through the simulator and the daemon, on every output."""

from statistics import median
from urllib.request import urlopen

import pytest

from calib.sensing.sweep import Sweep
from daemon.alarms.thresholds import Threshold
from daemon.conditions import Use
from daemon.mqtt.embedded_broker import HOST, free_port
from daemon.outputs.modbus.registers import RegisterMap
from daemon.sensing.kinds import analyzed
from daemon.sensing.results import Found, completed
from daemon.settings import Settings
from daemon.settings.advice import doubts
from tests.support.plc import Plc
from tests.support.rig import RESONATOR, SWEEP

FREQUENCIES = SWEEP["frequencies_hz"]
BAND = {"band_hz": ["2.4 GHz", "2.48 GHz"]}


def settings(**tables):
    return Settings(id="a", serial={"port": "none"}, measure=SWEEP, **tables)


def test_its_figures_reach_the_outputs_and_a_detuned_one_raises_an_alarm(swept_rig):
    rig, ports = swept_rig, {name: {"host": HOST, "port": free_port()} for name in ("web", "modbus")}
    rig.put_on(cable={"reflections": [(0.5, 0)], "antenna": {}, "loss_db_per_m": 0})
    mqtt = rig.start(antenna=BAND, alarms={"match": {"quantity": "antenna.worst_vswr", "above": 2}}, **ports)
    result = mqtt.next("result/antenna")
    assert result["quality"] == 0
    results = [result, *(mqtt.next("result/antenna") for _ in range(8))]  # one alone may miss its u95
    for name, truth_hz in (("best", 2.4165e9), ("low", 2.3611e9), ("high", 2.5070e9)):
        found_hz, u95_hz = (median(one[f"{name}_{key}"] for one in results) for key in ("hz", "u95_hz"))
        assert abs(found_hz - truth_hz) < u95_hz < 25e6
    mqtt.alarm("match", active=False)
    plc = Plc(rig, ports["modbus"]["port"])
    assert (plc.read(21300), plc.read(21324, "3:float")) == (0, pytest.approx(1.53, abs=0.03))
    with urlopen(f"http://{HOST}:{ports['web']['port']}/metrics") as metrics:
        assert "sixport_antenna_bandwidth_hertz 1.4" in metrics.read().decode()
    rig.change_between_sweeps(FREQUENCIES[0], antenna={"modes": [(2.33e9, 18, 50)]})
    assert mqtt.alarm("match").startswith("Worst VSWR")


@pytest.mark.parametrize(
    ("figure", "limit", "gamma", "verdict"),
    [
        ("bandwidth_hz", {"below": 80e6}, 0.9, "trips"),
        ("bandwidth_hz", {"below": 80e6}, 0.1, "clear"),
        ("bandwidth_hz", {"below": 2e9}, 0.1, "unknown"),
        ("low_hz", {"above": 2.4e9}, 0.1, "clear"),
        ("low_hz", {"below": 2.4e9}, 0.1, "trips"),
        ("low_hz", {"above": 2.4e9}, 0.9, "unknown"),
        ("high_hz", {"below": 2.48e9}, 0.1, "clear"),
        ("high_hz", {"below": 2.48e9}, 0.9, "unknown"),
        ("worst_vswr", {"above": 2}, 1.0, "trips"),
    ],
)
def test_an_edge_that_is_null_is_judged_by_its_bounds(figure, limit, gamma, verdict):
    whole = settings(antenna={}, alarms={"a": {"quantity": f"antenna.{figure}"} | limit})
    threshold = Threshold(whole.alarms["a"], source=whole.named_figures[f"antenna.{figure}"])
    result = completed("antenna", analyzed("antenna", Sweep.of(FREQUENCIES, gamma, 0.01), {}))
    threshold.add_result(Found("antenna", result, 0.0))
    assert ("trips" if threshold.tripped else "clear" if threshold.decided else "unknown") == verdict


def test_an_uncertain_result_near_a_total_reflection_trips():
    whole = settings(antenna={}, alarms={"a": {"quantity": "antenna.worst_vswr", "above": 2}})
    threshold = Threshold(whole.alarms["a"], source=whole.named_figures["antenna.worst_vswr"])
    result = completed("antenna", analyzed("antenna", Sweep.of(FREQUENCIES, 0.95, 0.06), {}))
    assert result["worst_vswr_u95"] > result["worst_vswr"]
    assert result["worst_vswr_at_least"] == pytest.approx(1.89 / 0.11)
    threshold.add_result(Found("antenna", result, 0.0, Use.BOUNDS))
    assert threshold.tripped


def test_a_band_or_span_that_is_not_polled_is_advised_against():
    def advice(**table):
        return list(doubts(settings(antenna=table), FREQUENCIES, ()))

    assert advice(**BAND) == []
    assert "band_hz reaches past" in advice(**BAND, span_hz=[2e9, 2.45e9])[0]
    assert advice(span_hz=[2e9, 2.05e9]) == [
        "[antenna] needs at least 5 frequencies, and 3 are polled within span_hz"
    ]


@pytest.mark.turned
def test_a_quantity_that_is_older_than_the_analysis_keeps_its_name(swept_rig):
    tables = {
        "resonance": {},
        "quantities": {"antenna": {"of": "resonance.f0_hz", "table": [[2.2e9, 0], [2.4e9, 200]]}},
        "alarms": {"high": {"quantity": "antenna", "above": 100}},
    }
    assert [block.address for block in RegisterMap(settings(**tables)).blocks if block.name == "antenna"] == [
        22000
    ]
    with pytest.raises(ValueError, match="choose another name"):
        settings(antenna={}, **tables)
    swept_rig.put_on(resonator=RESONATOR)
    assert swept_rig.start(**tables).alarm("high") == "antenna 110, above 100"


@pytest.mark.turned
def test_a_75_ohm_system_reads_its_own_match(new_rig):
    for file in (new_rig.folder / "kit").iterdir():
        file.write_text(file.read_text().replace("z0 = 50", "z0 = 75").replace("R 50", "R 75"))
    new_rig.board.dut = 0
    mqtt = new_rig.start(antenna={}, measure={"frequencies_hz": FREQUENCIES[20:25], "interval_s": 0.2})
    mqtt.ok("recalibrate")
    result = mqtt.state("result/antenna", lambda result: result["quality"] == 0)
    assert (result["z0"], result["worst_vswr"] < 1.03) == (75, True)
    assert mqtt.fresh(1)[0]["r_ohm"] == pytest.approx(75, abs=2)
