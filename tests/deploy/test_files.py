"""The compose file, the manifests and the broker's settings, as far as they can be tried here."""

import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

from sigstream.config.file import check_config, load_config
from sigstream.shards.shard import Shard
from sigstream.streams.route import build_routes
from sigstream_pipelines.registry import BUILT_IN
from sigstream_pipelines.smoothing.stage import KEYS
from support.service import Client

DEPLOY = Path(__file__).parents[2] / "deploy"
MANIFESTS = sorted((DEPLOY / "kubernetes").rglob("*.yaml"))
OBJECTS = {
    (each["kind"], each["metadata"]["name"]): each
    for path in MANIFESTS
    for each in yaml.safe_load_all(path.read_text())
}
REPLICAS = OBJECTS["StatefulSet", "sigstream"]["spec"]
PODS = [each["spec"]["template"] for each in OBJECTS.values() if "template" in each.get("spec", {})]


def test_the_manifests_pass_strict_validation():
    validate = shutil.which("kubernetes-validate", path=Path(sys.executable).parent)
    if validate is None:
        pytest.skip("kubernetes-validate is not installed")
    done = subprocess.run([validate, "--strict", *MANIFESTS], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("passed") == len(OBJECTS)


def test_each_pod_is_its_own_shard_of_a_valid_config():
    tables = tomllib.loads(OBJECTS["ConfigMap", "sigstream"]["data"]["config.toml"])
    assert build_routes(check_config(tables))
    *_, option, shard = REPLICAS["template"]["spec"]["containers"][0]["args"]
    assert option == "--shard"
    assert Shard.parse(shard.replace("$(POD)", "sigstream-1")) == (1, REPLICAS["replicas"])


def test_every_pod_runs_this_release_confined_and_within_limits():
    assert len(PODS) == 4
    for pod in PODS:
        (container,) = pod["spec"]["containers"]
        assert container["image"] == f"sigstream:{version('sigstream')}"
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert set(container["resources"]["limits"]) == {"cpu", "memory"}
        assert "/var/lib/sigstream" in [mount["mountPath"] for mount in container["volumeMounts"]]


def test_compose_mounts_files_that_exist_and_opens_ports_to_loopback_only():
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    assert set(compose["services"]) == {"mosquitto", "sigstream", "prometheus", "grafana"}
    for service in compose["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        for source in (volume.partition(":")[0] for volume in service["volumes"]):
            assert source in compose["volumes"] or (DEPLOY / source).exists()
    config = load_config(DEPLOY / "config.toml")
    assert build_routes(config)
    assert config.mqtt.host in compose["services"]


def test_the_image_compiles_every_type_of_stage_and_every_smoother():
    routes = build_routes(load_config(DEPLOY / "image/kernels.toml")).values()
    steps = [step for route in routes for step in route.pipeline.steps]
    assert {step.type for step in steps} == set(BUILT_IN)
    assert {step.config.method for step in steps if step.type == "smooth"} == set(KEYS)


def test_with_the_shipped_broker_a_long_queue_outlasts_a_restart_of_both(serve, mosquitto):
    settings = (DEPLOY / "mosquitto.conf").read_text()
    settings = settings.replace("/mosquitto/data", str(mosquitto.folder))
    settings = re.sub(r"(?m)^listener .*", f"listener {mosquitto.port} 127.0.0.1", settings)
    mosquitto.stop()
    path = mosquitto.folder / "mosquitto.conf"
    path.write_text(f"{path.read_text().splitlines()[0]}\n{settings}")  # That line names the user.
    mosquitto.start()
    service = serve('[pipelines.sum]\ninput = "in/+"\nstages = [{type = "unruly"}]').start()
    service.stop()
    with Client(mosquitto.port) as client:
        client.send("in/a", *["1"] * 2_500)
        mosquitto.stop()
        mosquitto.start()
        service.start()
        assert client.outputs("sigstream/sum/total/a", 2_500)[-1]["total"] == 2_500
