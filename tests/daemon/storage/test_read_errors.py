"""Read errors that pass or last, with and without room on the disk, under a clock that the test turns."""

import json
import random
import shutil
import sqlite3
import time
from contextlib import closing
from itertools import groupby

import pytest

from daemon.history.record import Record, Stream
from daemon.mqtt.outbox import Outbox
from daemon.storage.record import Allowance, RecordFile, Row, Span, packed
from daemon.storage.spool import Message, Spool
from tests.daemon.storage.card import Card
from tests.daemon.storage.test_worn_cards import PAGE, ROWS, filled, reading, spoil

IN_A_PAGE, IN_THE_LOG = 10, 5
SALVAGING = "spool.db was corrupt or unreadable, and is being salvaged"
SALVAGED = "a corrupt spool was salvaged and set aside; delete spool.damaged to clear this"
FULL = "spool.db: the disk is full"


@pytest.fixture
def card(monkeypatch):
    with Card().inserted(monkeypatch) as card:
        yield card


class Plant:
    """A backlog, a new reading each second, and a broker that acknowledges a turn later."""

    def __init__(self, folder):
        self.folder, self.path = folder, folder / "spool.db"
        self.taken, self.now, self.acknowledged = ROWS + IN_THE_LOG, 0, 0
        self.heard, self.alarms = [], []
        self.outbox = Outbox(self.path, 10**8)

    def publish(self, _topic, payload):
        self.heard.append(json.loads(payload)["seq"])
        return len(self.heard)

    def run(self, seconds, *, online=True):
        for _ in range(seconds):
            for mid in range(self.acknowledged, len(self.heard)):
                self.outbox.acknowledge(mid + 1)
            self.acknowledged = len(self.heard)
            self.outbox.add("t", reading(self.taken), self.now)
            self.taken, self.now = self.taken + 1, self.now + 1
            self.outbox.tick(self if online else None, self.now)
            self.alarms.append(self.outbox.problem)

    def kill(self):
        if self.outbox._spool:
            self.outbox._spool.close()  # as the kernel would let go of its lock
        self.outbox = Outbox(self.path, 10**8)

    def stop(self):
        self.outbox.close(self.now)
        self.outbox = Outbox(self.path, 10**8)

    def missing(self):
        """How many never arrived. All others must have come in order."""
        firsts = list(dict.fromkeys(self.heard))
        assert firsts == sorted(firsts)
        return self.taken - len(firsts)

    def story(self):
        return [alarm for alarm, _ in groupby(self.alarms)]

    def files(self):
        return {path.name for path in self.folder.glob("spool*")} - {"spool.db", "spool.db-wal"}


@pytest.fixture(scope="module")
def after_a_power_cut(tmp_path_factory):
    live, left = tmp_path_factory.mktemp("live") / "spool.db", tmp_path_factory.mktemp("left")
    with closing(filled(live)) as spool:
        for seq in range(ROWS, ROWS + IN_THE_LOG):
            spool.append([Message("t", reading(seq))])
        return shutil.copytree(live.parent, left, dirs_exist_ok=True)


@pytest.fixture
def plant(tmp_path, after_a_power_cut, card):
    shutil.copytree(after_a_power_cut, tmp_path, dirs_exist_ok=True)
    plant = Plant(tmp_path)
    yield plant
    plant.outbox.close(plant.now)


PLACES = {
    "header": ("spool.db", 0),
    "interior": ("spool.db", PAGE),
    "leaf": ("spool.db", 100 * PAGE),
    "log's header": ("spool.db-wal", 0),
    "log": ("spool.db-wal", 3 * PAGE),
}


@pytest.mark.parametrize("free", [10**9, 0], ids=["room", "full"])
@pytest.mark.parametrize("place", PLACES)
def test_a_lost_sector_costs_only_its_own_rows(plant, card, place, free):
    if place in ("header", "interior"):
        plant.run(1, online=False)
        plant.stop()  # or the log would have a newer copy
        plant.alarms.clear()
    name, at = PLACES[place]
    card.spoil(plant.folder / name, at, PAGE)
    card.free = free
    plant.run(30)
    assert plant.missing() <= plant.outbox.dropped <= 2 * IN_A_PAGE
    assert plant.story()[-1] == (SALVAGED if free else f"{FULL}; {SALVAGED}")
    assert None not in plant.alarms
    assert len(plant.story()) <= 3
    assert plant.files() == {"spool.damaged"}
    card.free = 10**9
    (plant.folder / "spool.damaged").unlink()
    plant.run(3, online=False)
    assert (plant.alarms[-1], plant.outbox.spooled >= 3) == (None, True)


@pytest.mark.parametrize("place", PLACES)
def test_an_error_that_passes_costs_nothing_and_the_alarm_clears(plant, card, place):
    name, at = PLACES[place]
    card.spoil(plant.folder / name, at, PAGE)
    plant.run(8)
    card.heal()
    plant.run(20)
    assert (plant.missing(), plant.outbox.dropped, plant.files()) == (0, 0, set())
    assert [alarm for alarm in plant.story() if alarm] == ([SALVAGING] if place != "interior" else [])
    assert plant.alarms[-1] is None


@pytest.mark.parametrize("lost_sector", [False, True])
def test_reads_that_fail_at_random_cost_nothing(plant, card, lost_sector):
    card.spoil(plant.path, 10 * PAGE, PAGE)
    plant.run(2)
    if not lost_sector:
        card.heal()
    card.fails_at_random = 0.1
    plant.run(40)
    card.fails_at_random = 0
    plant.run(5)
    assert plant.missing() == plant.outbox.dropped <= IN_A_PAGE * lost_sector


@pytest.mark.parametrize(("place", "delivered"), [("header", ROWS + IN_THE_LOG), ("free list", ROWS - 200)])
def test_pages_that_were_delivered_are_not_counted_as_lost(plant, card, place, delivered):
    with closing(Spool(plant.path, 10**8)) as spool:
        spool.remove(range(1, delivered + 1))
    first_free = int.from_bytes(plant.path.read_bytes()[32:36])
    card.spoil(plant.path, 0 if place == "header" else (first_free - 1) * PAGE, PAGE)
    plant.run(5, online=False)
    plant.run(30)
    assert plant.missing() <= delivered
    assert (plant.files(), plant.outbox.dropped <= 2 * IN_A_PAGE) == ({"spool.damaged"}, True)


def test_an_error_in_mid_replay_repeats_nothing_and_is_counted_exactly(plant, card):
    plant.run(2)
    card.spoil(plant.path, 100 * PAGE, PAGE)
    plant.run(30)
    assert 0 < plant.missing() == plant.outbox.dropped <= IN_A_PAGE
    assert len(plant.heard) == len(set(plant.heard))
    assert plant.story() == [None, SALVAGING, SALVAGED]


@pytest.mark.parametrize("comes_back", [True, False])
def test_a_file_that_is_wholly_unreadable_is_kept_while_new_readings_go_ahead(plant, card, comes_back):
    plant.stop()
    card.spoil(plant.path)
    plant.run(60)
    assert plant.heard == list(range(plant.taken - 60, plant.taken))
    stuck = "spool.salvaging cannot be read (Input/output error); delete it to give its readings up"
    assert plant.story() == [SALVAGING, stuck]
    card.heal() if comes_back else (plant.folder / "spool.salvaging").unlink()
    plant.run(20)
    assert (len(set(plant.heard)), plant.alarms[-1]) == (plant.taken if comes_back else 80, None)


@pytest.mark.parametrize("free", [3_000_000, 0])
def test_a_full_disk_has_a_steady_alarm_and_gets_the_damaged_files_room(plant, card, free):
    spoil(plant.path, 10)
    card.free = free
    plant.run(20, online=False)
    assert plant.outbox.spooled > ROWS - IN_A_PAGE
    plant.run(20)
    assert 0 < plant.missing() == plant.outbox.dropped <= IN_A_PAGE
    assert plant.story() == [SALVAGING, f"{FULL}; {SALVAGING}", f"{FULL}; {SALVAGED}"]
    assert (plant.folder / "spool.damaged").stat().st_size == 0


@pytest.mark.parametrize("free", [3_000_000, 0])
def test_a_full_disk_does_not_cost_a_sound_backlog(plant, card, free):
    card.free = free
    plant.run(30, online=False)
    plant.run(20)
    card.free = 10**9
    plant.run(3)
    assert (plant.missing(), plant.files()) == (0, set())
    assert plant.story()[-2:] == [FULL, None]
    assert plant.story().count(FULL) == 1


def test_kills_in_mid_salvage_repeat_only_what_was_on_its_way(plant):
    spoil(plant.path, 10)
    for _ in range(8):
        plant.run(5)
        plant.kill()
    plant.run(10)
    assert plant.missing() <= IN_A_PAGE
    assert len(plant.heard) < 2 * plant.taken
    assert plant.files() == {"spool.damaged"}


def test_a_kill_between_the_moves_of_the_file_and_its_log(plant):
    plant.path.rename(plant.folder / "spool.salvaging")
    plant.run(15)
    assert plant.missing() == 0


def test_a_mark_that_an_earlier_salvage_left_hides_nothing(plant):
    (plant.folder / "spool.salvaging-sent900").touch()
    spoil(plant.path, 10)
    plant.run(15)
    assert plant.missing() <= IN_A_PAGE


def test_a_copy_that_an_earlier_release_left_half_done(plant):
    plant.stop()
    plant.path.rename(plant.folder / "spool.salvaging")
    with closing(Spool(plant.path, 10**8)) as spool:
        spool.restore([Message("t", reading(seq), seq + 1) for seq in range(300)])
    plant.run(20)
    assert plant.missing() == 0


@pytest.mark.parametrize("seed", range(3))
def test_damage_upon_damage_keeps_the_order(plant, card, seed):
    rng = random.Random(seed)
    for _ in range(3):
        plant.run(rng.randint(2, 5), online=rng.random() < 0.5)
        plant.stop()
        card.spoil(plant.path, 0, PAGE)
    plant.run(2, online=False)
    assert "spool.salvaging3" in plant.files()
    plant.run(40)
    assert (plant.missing(), plant.files()) == (0, {"spool.damaged"})


def a_record(path):
    return Record({"s": Stream(10**7, Allowance(1))}, RecordFile(path, digs=False), 10**8)


def put(record, how_many):
    for number in (record.new_number() for _ in range(how_many)):
        record.put(Row(number, "s", number, number, 0, True, packed(random.Random(number).randbytes(400))))
    record.write()


@pytest.mark.parametrize("fault", ["passes", "lasts"])
@pytest.mark.parametrize("page", [0, 2, 3, 20], ids=["header", "root", "index", "leaf"])
def test_the_record_follows_the_same_rule(tmp_path, card, monkeypatch, page, fault):
    monkeypatch.setattr(time, "sleep", lambda _: fault == "passes" and card.heal())
    put(a_record(path := tmp_path / "events.db"), 200)
    card.spoil(path, page * PAGE, PAGE)
    assert RecordFile(path).obstacle() is None
    assert len(list(filter(None, RecordFile(path).read("s", Span(), 0)))) >= 200 - IN_A_PAGE
    record = a_record(path)
    list(record.read("s", Span()))
    put(record, 1)
    assert "is salvaged" in record.problem
    assert len(list(record.read("s", Span()))) >= 201 - (IN_A_PAGE if (page, fault) == (20, "lasts") else 0)


@pytest.mark.parametrize("disk_is_away", [True, False])
def test_a_record_that_is_wholly_unreadable_waits_only_for_the_disk(
    tmp_path, card, monkeypatch, disk_is_away
):
    monkeypatch.setattr(time, "sleep", lambda _: None)
    put(a_record(path := tmp_path / "events.db"), 200)
    (tmp_path / "state.json").write_text("{}")
    for file in tmp_path.iterdir() if disk_is_away else [path]:
        card.spoil(file)
    put(record := a_record(path), 1)
    assert ("Input/output error" if disk_is_away else "is salvaged") in record.problem
    card.heal()
    record.write()
    assert len(list(record.read("s", Span()))) == (201 if disk_is_away else 1)


def test_a_record_whose_journal_is_unreadable(tmp_path, card):
    put(a_record(live := tmp_path / "live.db"), 200)
    with closing(sqlite3.connect(live)) as db:
        db.execute("PRAGMA cache_size = 1")
        db.execute("UPDATE rows SET size = size + 1")
        for ending in ("", "-journal"):  # as a power cut leaves them
            shutil.copy(f"{live}{ending}", tmp_path / f"events.db{ending}")
    card.spoil(tmp_path / "events.db-journal", 0, PAGE)
    put(record := a_record(tmp_path / "events.db"), 1)
    assert (record.refuses, len(list(record.read("s", Span())))) == (False, 201)
