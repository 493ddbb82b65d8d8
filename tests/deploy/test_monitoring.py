"""The metrics, alerts, dashboard and manual agree with a real scrape, as Prometheus judges it."""

import json
import re
import shutil
import socket
import subprocess
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from support.broker import MOSQUITTO, Mosquitto, free_port, wait_for
from support.service import Served

ROOT = Path(__file__).parents[2]
PROMETHEUS = ROOT / "deploy/prometheus"
RULES = [
    rule
    for group in yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"]
    for rule in group["rules"]
]
PANELS = json.loads((ROOT / "deploy/grafana/sigstream.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel.get("targets", [])]
MANUAL = (ROOT / "docs/monitoring.md").read_text()
SUFFIXES = {"histogram": ("_bucket", "_sum", "_count")}


def program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def promtool(*arguments, input=None):
    command = [program("promtool"), *arguments]
    done = subprocess.run(command, input=input, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def scrape(tmp_path_factory):
    """Of a service with every type of stage, and Dask. It declares all before it compiles any."""
    if MOSQUITTO is None:
        pytest.skip("Mosquitto is not installed")
    folder = tmp_path_factory.mktemp("scrape")
    with Mosquitto(folder / "broker") as broker, socket.socket() as no_scheduler:
        no_scheduler.bind(("127.0.0.1", 0))
        workers = f'[workers]\nscheduler = "tcp://127.0.0.1:{no_scheduler.getsockname()[1]}"\n'
        config = workers + (ROOT / "deploy/image/kernels.toml").read_text()
        service = Served(folder / "service", broker.url, config).launch()
        try:
            early = ("", "starting\n")
            wait_for(lambda: service.process.poll() or service.get("/readyz")[1] not in early)
            assert service.process.poll() is None, service.log
            return service.get("/metrics")[1]
        finally:
            service.kill()


def kinds(scrape):
    return dict(re.findall(r"^# TYPE (sigstream_\w+) (\w+)$", scrape, re.MULTILINE))


def test_the_metrics_follow_the_conventions(scrape):
    promtool("check", "metrics", input=scrape)


def test_the_manual_lists_every_metric_with_its_type_and_labels(scrape):
    rows = re.findall(r"^\| `(sigstream_\w+)(?:\{(.*)\})?` \| (\w+) \|", MANUAL, re.MULTILINE)
    assert {name: kind for name, _, kind in rows} == kinds(scrape)
    for name, labels, _ in rows:
        for series in re.findall(rf"^{name}(?:_sum)?(\{{.*\}})? ", scrape, re.MULTILINE):
            assert set(re.findall(r'(\w+)="', series)) == set(re.findall(r"\w+", labels)), name


def test_the_rules_and_the_dashboard_use_only_metrics_that_exist(scrape):
    series = {
        name + suffix for name, kind in kinds(scrape).items() for suffix in SUFFIXES.get(kind, [""])
    }
    used = re.findall(r"sigstream_\w+", " ".join(QUERIES + [rule["expr"] for rule in RULES]))
    assert len(set(used)) > 25
    assert set(used) - series == set()


def test_a_metric_is_on_the_dashboard_unless_it_is_known_to_be_left_off(scrape):
    left_off = re.compile(
        "sigstream_(systolic_|rns_|dask_|worker_(jobs|fallbacks)|detect_(decision|edge)_"
        "|build_info|shard$|received_bytes|samples|journal_messages)"
    )
    absent = {name for name in kinds(scrape) if not any(name in query for query in QUERIES)}
    assert {name for name in absent if not left_off.match(name)} == set()


def test_every_alert_fires_when_it_should_and_is_in_the_manual():
    cases = Path(__file__).with_name("alerts.yml")
    promtool("check", "config", PROMETHEUS / "prometheus.yml")
    promtool("test", "rules", cases)
    alerts = {rule["alert"] for rule in RULES}
    assert set(re.findall(r"alertname: (\w+)", cases.read_text())) == alerts
    assert set(re.findall(r"^\| `(Sigstream\w+)`", MANUAL, re.MULTILINE)) == alerts


def test_a_real_prometheus_scrapes_the_service_and_answers_the_dashboard(serve, client, tmp_path):
    binary, address = program("prometheus"), f"127.0.0.1:{free_port()}"
    service = serve('[pipelines.sum]\ninput = "in/+"\nrate = 100\nstages = [{type = "unruly"}]')
    settings = (PROMETHEUS / "prometheus.yml").read_text().replace("15s", "250ms")
    settings = settings.replace("sigstream:9464", f"127.0.0.1:{service.port}")
    (tmp_path / "prometheus.yml").write_text(settings)
    shutil.copy(PROMETHEUS / "alerts.yml", tmp_path)

    def ask(path, **parameters):
        connection = HTTPConnection(address, timeout=30)
        connection.request("GET", f"/api/v1/{path}?{urlencode(parameters)}")
        with connection.getresponse() as response:
            assert response.status == 200, response.read()
            return json.load(response)["data"]

    def values(query):
        for variable, value in {"$job": ".*", "$pipeline": ".*", "$__rate_interval": "1m"}.items():
            query = query.replace(variable, value)
        return [float(series["value"][1]) for series in ask("query", query=query)["result"]]

    def panel(title):
        return values(next(each for each in PANELS if each["title"] == title)["targets"][0]["expr"])

    command = [binary, "--config.file=prometheus.yml", f"--web.listen-address={address}"]
    log = tmp_path / "prometheus.log"
    with (
        log.open("w") as file,
        subprocess.Popen([*command, "--storage.tsdb.path=data"], cwd=tmp_path, stderr=file) as run,
    ):
        try:
            service.start()
            wait_for(lambda: "ready to receive web requests" in log.read_text(), "Prometheus")
            wait_for(lambda: panel("Replicas ready") == [1], "a scrape")
            client.send("in/a", "1", "2", "junk")
            wait_for(lambda: values("sum(sigstream_latency_seconds_count)") == [3], "a scrape")
            for query in QUERIES:
                values(query)
            for title in ("Inputs", "Errors by reason", "Latency", "Real-time factor", "Memory"):
                (value,) = panel(title)
                assert value > 0, title
            rules = [rule for group in ask("rules")["groups"] for rule in group["rules"]]
            assert [rule["health"] for rule in rules] == ["ok"] * len(RULES)
        finally:
            run.kill()
