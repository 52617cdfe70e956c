"""The poller with several requests in flight, on a real pty, through each fault of the link."""

import itertools
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from daemon.jobs.acquisition import Acquisition
from daemon.jobs.job import Job
from daemon.measuring.loads import LoadRequest
from daemon.measuring.poller import Poller
from daemon.measuring.window import Window
from daemon.runtime.clock import Clock
from daemon.settings import MeasureSettings, SerialSettings
from hw import Sample, open_native
from hw.protocol import Measure, decode_identity
from sim import Board, BoardConfig, Server
from tests.support.plant import PATIENCE_S, gamma, wait_for
from tests.support.rig import DEVICE, Rig
from tests.support.scripted_board import IDENTITY

FREQUENCIES = tuple(range(1_800_000_000, 2_400_000_000, 50_000_000))
EXACT = {"noise": 0, "noise_v": 0, "jitter": 0}
LOSSES = ["lost_request", "lost_reply", "bit_flip", "half_line", "endless_line", "modem_probe"]


@contextmanager
def polling(*, interval_s=0.0, timeout_s=0.1, faults=(), board=(), **serial):
    config = BoardConfig(**{"window": 4, "baud": 1_000_000, "delay_s": 0.0005} | EXACT | dict(board))
    with TemporaryDirectory() as folder, Server(Board(config), link=Path(folder, "tty")) as server:
        server.truth = Board(config.model_copy(update={"carry_over": 0}))

        def connect():
            driver = open_native(server.port, 115200, timeout_s=timeout_s, retries=50, **serial)
            for name, value in dict(faults).items():
                setattr(server.faults, name, value)
            return driver

        plan = MeasureSettings(frequencies_hz=FREQUENCIES, interval_s=interval_s)
        poller = Poller(connect, plan, Clock(), lambda: None, on_device=lambda: True)
        poller.thread.start()
        try:
            yield server, poller
        finally:
            poller.stop(PATIENCE_S)


def readings(poller, count):
    wait_for(lambda: len(poller.acquired) >= count)
    return [poller.acquired[index] for index in range(count)]


def all_are_of_the_device(server, taken):
    return all(one.sample == server.truth.measure(one.freq_hz) for one in taken)


def visit(poller, requests):
    """As a job measures them."""
    acquisition = Acquisition(Job("test", dict, lambda: None), poller, poller.await_board())
    return acquisition.acquire({"all": requests}, 0, 1)["all"]


@pytest.mark.parametrize(("stated", "cap", "kept"), [(1, 16, 1), (4, 16, 4), (4, 2, 2), (500, 16, 16)])
def test_no_more_are_in_flight_than_the_board_and_the_settings_allow(stated, cap, kept):
    with polling(timeout_s=20, board={"window": stated}, faults={"holds": kept}, window=cap) as (_, poller):
        assert [one.freq_hz for one in readings(poller, 60)] == [*FREQUENCIES * 5]
        assert (poller.window, poller.driver.counters.retries) == (kept, 0)


@pytest.mark.parametrize("text", [b"", b" window=0", b" window=-2", b" window=hann", b" window="])
def test_a_window_that_means_nothing_is_one(text):
    assert decode_identity(IDENTITY + text)[0].window == 1


def test_the_setting_reaches_the_driver():
    with Server(Board(BoardConfig(window=8))) as server:
        driver = SerialSettings(port=server.port, window=3).open()
        assert driver.window == 3
        driver.close()


@pytest.mark.parametrize("fault", LOSSES)
def test_a_lost_line_is_asked_for_again_and_the_sweep_is_whole(fault):
    with polling(interval_s=3600, faults={fault: 0.15, "seed": 3}) as (server, poller):
        for sweep in range(1, 4):
            taken = readings(poller, sweep * len(FREQUENCIES))[-len(FREQUENCIES) :]
            assert sorted(one.freq_hz for one in taken) == [*FREQUENCIES]
            assert all_are_of_the_device(server, taken)
            assert not taken[-1].pass_goes_on
            poller.replan(poller.plan.model_copy())
        assert poller.driver.counters.retries > 0
        assert poller.link_losses == 0


@pytest.mark.parametrize("fault", ["lost_reply", "half_line"])
def test_one_lost_reply_costs_one_request_and_no_wait(fault):
    with polling(timeout_s=20) as (server, poller):
        numbers = itertools.count()
        server.on_request = lambda _: setattr(server.faults, fault, float(next(numbers) == 20))
        wait_for(lambda: poller.driver and poller.driver.counters.retries)
        taken = readings(poller, len(poller.acquired) + 50)
        assert (poller.driver.counters.retries, poller.driver.counters.timeouts) == (1, 0)
        assert all_are_of_the_device(server, taken)


def test_a_standard_is_never_taken_for_the_device_nor_the_dark_read_on_it():
    faults = dict.fromkeys([*LOSSES, "late_reply", "banner"], 0.015)
    with polling(faults=faults, timeout_s=0.05) as (server, poller):
        switched = []
        server.on_request = lambda request: switched.append(request.load)
        loads = ["open", "dark", "short", "match", "dark", "dark", "ring1", "ring2"] * 8
        for request, sample in visit(poller, [LoadRequest(FREQUENCIES[0], load, 2) for load in loads]):
            assert sample == server.truth.measure(request.freq_hz, request.load)
        taken = readings(poller, len(poller.acquired))
    assert all_are_of_the_device(server, taken)
    assert ("dut", "dark") not in itertools.pairwise(switched)
    passes = [one.of_pass.number for one in taken]
    assert passes == sorted(passes)


def test_each_reading_is_stamped_between_its_measurement_and_the_next_that_the_host_asks_for():
    with polling(faults={"lost_reply": 0.1}) as (server, poller):
        measured, numbers = {}, itertools.count(1)

        def mark(_request):
            server.board.temp_c = 20 + next(numbers) / 100
            measured[round(server.board.temp_c, 2)] = time.monotonic()

        server.on_request = mark
        taken = [one for one in readings(poller, len(poller.acquired) + 120) if one.sample.temp_c < 25]
    assert len(taken) > 50
    assert [one.sample.temp_c for one in taken] == sorted({one.sample.temp_c for one in taken})
    for one in taken:
        later = measured.get(round(one.sample.temp_c + 0.08, 2), time.monotonic())
        assert measured[one.sample.temp_c] < one.steady_s < later


def test_a_reset_with_a_full_window_is_ridden_out():
    with polling(interval_s=3600, faults={"boot_s": 0.05}) as (server, poller):
        readings(poller, len(FREQUENCIES))
        server.on_request = lambda _: server.requests == len(FREQUENCIES) + 3 and server.reset()
        poller.replan(poller.plan.model_copy())
        assert sorted(one.freq_hz for one in readings(poller, 24)[12:]) == [*FREQUENCIES]
        assert poller.link_losses == 0


def test_a_job_outlasts_a_board_that_is_unplugged_with_its_requests_in_flight():
    with polling(interval_s=3600) as (server, poller):
        readings(poller, 1)
        requests = [LoadRequest(freq_hz, "short", 2) for freq_hz in FREQUENCIES * 3]
        server.on_request = lambda _: server.requests == 50 and (server.unplug(), server.plug())
        rows = visit(poller, requests)
        assert [sample for _, sample in rows] == [
            server.truth.measure(request.freq_hz, "short") for request in requests for _ in range(2)
        ]
        assert poller.link_losses == 1


def test_a_board_that_holds_fewer_than_it_states_gets_one_at_a_time(caplog):
    with polling(faults={"holds": 1}, board={"conversion_s": 1e-4}) as (server, poller):
        wait_for(lambda: "the window is 1 for a while" in caplog.text)
        assert all_are_of_the_device(server, readings(poller, len(poller.acquired) + 20))
        assert (poller.window, poller.link_losses) == (1, 0)


def test_a_board_that_only_loses_the_end_of_each_sweep_gets_a_narrower_window():
    board, faults = {"window": 12, "conversion_s": 4e-4}, {"holds": 10}
    with polling(interval_s=0.1, timeout_s=0.05, board=board, faults=faults) as (_, poller):
        wait_for(lambda: poller.window == 6)


def test_two_stalls_do_not_count_against_the_window():
    with polling(timeout_s=0.3, board={"window": 16}) as (server, poller):
        server.on_request = lambda _: server.requests in (60, 100) and time.sleep(0.4)
        readings(poller, 150)
        assert poller.driver.counters.timeouts >= 2
        assert poller.window == 16


def test_a_slow_board_gets_no_long_queue():
    class SlowBoard:
        window, asked, most, now = 16, 0, 0, 0.0

        def overlaps(self, _request):
            return True

        def ask(self, _request):
            self.asked += 1
            self.most = max(self.most, self.asked)

        def answer(self):
            self.asked, self.now = self.asked - 1, self.now + 0.1
            return Sample((), None, 0)

        def monotonic(self):
            return self.now

    board = SlowBoard()
    window = Window(board, board, lambda _: None)
    for _ in range(50):
        window.ask(Measure(FREQUENCIES[0], "dut", 0, False, 1), lambda _: None)
    assert board.most == 3  # a quarter of a second's worth


def test_a_hasty_board_is_still_found_out_and_waited_for():
    with polling(interval_s=3600, board={"carry_over": 0.2}) as (server, poller):
        rows = visit(poller, [LoadRequest(FREQUENCIES[0], load, 1) for load in ["open", "short"] * 8])
        assert poller.window == 1
        request, sample = rows[-1]
        assert sample.volts == pytest.approx(server.truth.measure(request.freq_hz, "short").volts, rel=1e-3)


def test_the_daemon_calibrates_tracks_and_sweeps_over_a_lossy_link(tmp_path):
    with Rig(tmp_path, board=Board(BoardConfig(window=8, delay_s=0.0005))) as rig:
        rig.server.faults.lost_reply = rig.server.faults.lost_request = 0.005
        measure = {"frequencies_hz": FREQUENCIES[:6], "interval_s": 0.05}
        mqtt = rig.start(
            calibration={"on_first_start": True}, serial={"timeout_s": 0.2}, measure=measure, sweep={}
        )
        assert all(abs(gamma(one) - DEVICE) < 0.01 for one in mqtt.fresh(300))
        assert any(mqtt.next("sweep")["quality"] == 0 for _ in range(10))
        board = mqtt.state("health", lambda health: health["tracking"])["board"]
        assert board["counters"]["retries"] > 0
        assert board["window"] == 8
