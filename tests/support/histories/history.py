"""Devices publish while everything else goes wrong. Then all is mended, and the results checked."""

import random
import sqlite3
import sys
from collections import Counter, defaultdict
from contextlib import closing
from functools import cache
from itertools import accumulate
from pathlib import Path

import msgspec

from sigstream.config.file import check_config
from sigstream.delivery.store import Tables, schema
from sigstream.delivery.timers import Clocks
from sigstream.monitoring.metrics import Metrics
from sigstream.mqtt.outbox import STRIKES
from sigstream.streams.route import build_routes
from support.histories.broker import REFUSALS, Broker
from support.histories.life import Life

sys.path.append(str(Path(__file__).parents[1] / "plugins"))

FAULTS = {"crash": 3, "config change": 2, "cut": 4, "lost acknowledgements": 2, "lost session": 1}
# Each topic's first level names its pipeline. `plain` readings are all alike, `dated` ones have a
# timestamp, those of `timed` are taken again after a silence, and `live` ones may be dropped.
TOPICS = ["plain/a", "plain/a", "dated/a", "dated/b", "dated/bad", "timed/a", "live/a"]
EXTRAS = [None, "first", "second"]  # A further pipeline comes, changes and goes.


@cache
def setting(extra, forgets, tight):
    def pipeline(name, quick=True, gate="", **keys):
        stages = [{"type": "unruly", "quick": quick, "gate": gate}]
        return {"input": f"{name}/+", "stages": stages, **keys}

    pipelines = {
        "plain": pipeline("plain"),
        "dated": pipeline("dated", quick=False, time="t"),
        "timed": pipeline("timed", time="t", repeat_s=3),
        "live": pipeline("live", quick=False, overload="drop-oldest", queue=1),
    }
    if extra:
        pipelines["extra"] = pipeline("dated", gate=extra)
    state = {"checkpoint_s": 1} | ({"forget_s": 2} if forgets else {})
    limits = {"idle_s": 2} | ({"backlog_bytes": 2_000} if tight else {})
    config = check_config({"pipelines": pipelines, "state": state, "limits": limits})
    metrics = Metrics()
    return config, build_routes(config, metrics.meter), metrics


@cache
def _empty_store():
    schema.create(database := sqlite3.connect(":memory:", isolation_level=None))
    return database


class History:
    """`play` raises `AssertionError` if a promise is broken. `happened` counts what it met."""

    def __init__(self, seed):
        self.seed, self.happened = seed, Counter()
        self._chance = chance = random.Random(seed)
        resends = chance.choice(["same ids", "same ids", "new ids", "as new"])
        window = chance.choice([2, 20])
        patient, abrupt = chance.random() < 0.95, chance.random() < 0.3
        self._broker = Broker(resends, chance.choice(REFUSALS), window, patient, abrupt)
        self._forgets, self._tight = chance.random() < 0.2, chance.random() < 0.2
        self._topics = chance.sample(TOPICS, 2)
        self._extra, self._now, self._count = None, 1.0, 0
        self._accepted = defaultdict(list)  # By topic, the values that the broker queued for us.
        self._at_risk = Counter()  # The topics and values that it held when it lost the session.

    def play(self, rounds=3):
        with closing(sqlite3.connect(":memory:", isolation_level=None)) as database:
            _empty_store().backup(database)
            self._store = Tables(database, database, "in memory")
            self._start()
            self._run(lambda: self._life.subscribed)
            for _ in range(rounds):
                for _ in range(self._chance.randrange(30)):
                    self._step()
                self._fault()
            self._settle()
            self._check()
        return self

    def _start(self):
        self._broker.cut()
        clocks = Clocks(lambda: self._now, lambda: 1.7e9 + self._now)
        chosen = setting(self._extra, self._forgets, self._tight)
        self._life = Life(chosen, self._store, self._broker, clocks)

    def _step(self, devices=True):
        """Do one of the things that can happen now. Returns whether anything was waiting to."""
        life, broker, chance = self._life, self._broker, self._chance
        life.advance()
        moves = ["disk"] * life.wants_disk + ["job"] * bool(life.jobs)
        moves += ["up"] * bool(broker.up) + ["down"] * bool(broker.down)
        match chance.choice([*moves, *moves, "device", "time"] if devices else moves or [None]):
            case "disk":
                for _ in range(chance.randint(1, 3) if devices else 3):
                    if life.wants_disk:
                        life.write()
            case "job":
                life.jobs.pop(chance.randrange(len(life.jobs)))()()
            case "up":
                for _ in range(chance.randint(1, len(broker.up))):
                    broker.read()
            case "down":
                life.read(chance.randint(1, 5))
            case "device":
                for _ in range(chance.randint(1, 3)):
                    self._publish(chance.choice(self._topics))
            case "time":
                self._pass(chance.choice([0.1, 1.1, 3.1]))
        return bool(moves or life.delivery.dispatcher.ready)

    def _pass(self, seconds):
        self._now += seconds
        self._life.delivery.tick(self._broker)

    def _publish(self, topic):
        self._count += 1
        value = 1 if topic.startswith("plain") else self._count
        payload = b"1" if topic.startswith("plain") else b'{"t": %d, "value": %d}' % (value, value)
        if self._broker.accept(topic, payload):
            self._accepted[topic].append(value)

    def _fault(self):
        (fault,) = self._chance.choices(list(FAULTS), FAULTS.values())
        self.happened[fault] += 1
        broker = self._broker
        if fault == "config change":
            self._extra = self._chance.choice(EXTRAS)
        if fault in ("crash", "config change"):
            self._start()
            return
        if fault == "lost acknowledgements":
            for _ in range(15):
                self._step()
                broker.up.clear()
        if fault == "lost session":
            for topic, payload in broker.holds:
                self._at_risk[topic, 1 if payload == b"1" else _decode(payload)["value"]] += 1
            broker.lose_session()
        self._life.lose_connection()
        if fault == "lost session" and self._chance.random() < 0.5:
            self._run(lambda: broker.has_session)
            self._life.lose_connection()
            self.happened["lost CONNACK"] += 1

    def _run(self, done=lambda: False):
        for _ in range(5_000):
            if done() or not self._step(devices=False):
                return
        raise AssertionError("it never comes to rest")

    def _settle(self):
        """Outputs must drain, given one that the broker takes."""
        for attempt in range(200):
            self._run()
            delivery = self._life.delivery
            if self._life.subscribed and not (delivery.backlog() or self._broker.holds):
                return
            if attempt > 1 and delivery.outbox.trouble:
                self._publish("dated/closing")
            self._pass(1.1)
        raise AssertionError("outputs don't drain")

    def _check(self):
        aside = [(output.topic, output.payload) for output in self._store.undelivered()]
        self.happened["set aside"] += bool(aside)
        self.happened[f"resent under {self._broker.resends}"] += 1
        cuts = sum(self.happened[each] for each in ("cut", "lost acknowledgements", "lost session"))
        innocent = [topic for topic, _ in aside if not topic.endswith("/bad")]
        assert not innocent or cuts + self.happened["lost CONNACK"] > STRIKES, innocent
        left = {entry.pipeline for entry in self._store.journal()}
        assert left <= ({"extra"} if self._extra is None else set()), left

        by_seq = defaultdict(dict)
        for topic, payload in self._broker.outputs + aside:
            _, pipeline, kind, stream = topic.split("/")
            assert kind == "total", payload
            output = _decode(payload)
            first = by_seq[f"{pipeline}/{stream}"].setdefault(output["seq"], output)
            assert first == output, f"{topic} gave {first} and {output}"
        for topic, accepted in self._accepted.items():
            outputs = [output for _, output in sorted(by_seq[topic].items())]
            # A tight backlog also bounds what is kept of the outputs that were set aside.
            if not (self._tight and topic.endswith("/bad")):
                self._check_stream(topic, accepted, outputs)

    def _check_stream(self, topic, accepted, outputs):
        values = [int(output["value"]) for output in outputs]
        if not self._forgets:
            assert [output["seq"] for output in outputs] == list(range(len(outputs))), topic
            assert [output["total"] for output in outputs] == list(accumulate(values)), topic
        if topic.startswith("timed"):
            self.happened["time-outs"] += len(values) > len(set(values))
            values = [value for at, value in enumerate(values) if value not in values[at - 1 : at]]
        missing = Counter((topic, v) for v in accepted) - Counter((topic, v) for v in values)
        assert topic.startswith("live") or missing <= self._at_risk, f"lost {missing}"
        # Without a timestamp, only the packet id can show a repeat.
        if self._broker.resends == "same ids" or topic.startswith(("dated", "timed")):
            assert Counter(values) <= Counter(accepted), f"{topic} used {values} of {accepted}"
            assert values == sorted(values), f"{topic} used {values}"


_decode = msgspec.json.decode
