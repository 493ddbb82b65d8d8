"""Mistakes and protections around the broker: each is named, and retried where that can help."""

import shutil
import subprocess
from pathlib import Path

import pytest

from support.broker import MOSQUITTO, wait_for
from support.service import Client

TOTAL = """
[pipelines.sum]
input = "in/+"
stages = [{type = "unruly"}]
"""
SECRET = "correct-horse-9"


def not_ready_because(service, cause):
    wait_for(lambda: cause in service.get("/readyz")[1], f"/readyz to say {cause!r}")
    wait_for(lambda: cause in service.log, f"the log to say {cause!r}")
    assert (service.get("/readyz")[0], service.get("/healthz")[0]) == (503, 200)
    assert service.metric("sigstream_connected") == 0


def restart(mosquitto, extra):
    mosquitto.stop()
    mosquitto.configure(extra)
    mosquitto.start()


def test_a_broker_that_is_not_up_yet_is_waited_for(serve, mosquitto):
    mosquitto.stop()
    service = serve(TOTAL).launch()
    not_ready_because(service, "Connection refused")
    mosquitto.start()
    service.wait_ready()


def test_a_broker_that_lost_our_session_gets_the_subscriptions_again(serve, mosquitto):
    service = serve(TOTAL).start()
    mosquitto.stop()
    (mosquitto.folder / "mosquitto.db").unlink()
    wait_for(lambda: service.get("/readyz")[0] == 503)
    mosquitto.start()
    service.wait_ready()
    with Client(mosquitto.port) as client:
        client.send("in/a", 3)
        assert client.outputs("sigstream/sum/total/a", 1)[0]["total"] == 3


def test_two_services_with_one_client_id_say_so(serve):
    first = serve(TOTAL, mqtt='client_id = "twin"').start()
    second = serve(TOTAL, mqtt='client_id = "twin"').launch()
    for service in (first, second):
        wait_for(lambda s=service: "seems to use the client id 'twin'" in s.log)


def test_two_services_with_one_state_folder_or_one_port_say_so(serve):
    first = serve(TOTAL).start()
    same_folder = serve(f'[state]\ndir = "{first.folder}/state"{TOTAL}').launch()
    same_port = serve(TOTAL, env={"SIGSTREAM_HTTP__LISTEN": f"127.0.0.1:{first.port}"}).launch()
    for service, cause in ((same_folder, "using the state folder"), (same_port, "http.listen")):
        assert service.wait() == 1
        assert cause in service.log
        assert "Traceback" not in service.log
    assert first.get("/readyz")[0] == 200


def test_a_wrong_password_is_named_and_never_shown(serve, mosquitto, tmp_path):
    passwords, ours = tmp_path / "passwords", tmp_path / "password"
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "svc", SECRET], check=True)
    restart(mosquitto, f"password_file {passwords}")
    ours.write_text(f"{SECRET}-wrong\n")
    mqtt = f'username = "svc"\npassword_file = "{ours}"'
    service = serve(TOTAL, mqtt=mqtt, arguments=["--log-level", "debug"]).launch()
    not_ready_because(service, "check user name and password")
    shown = service.get("/readyz")[1]
    ours.write_text(f"{SECRET}\n")
    service.wait_ready()
    in_url = serve(TOTAL, url=mosquitto.url.replace("//", f"//svc:{SECRET}@")).start()
    for each in (service, in_url):
        shown += each.get("/metrics")[1] + each.get("/")[1]
        each.stop()
        shown += each.log + (each.folder / "state/sigstream.db").read_text("latin-1")
    assert SECRET not in shown


def test_a_refused_subscription_is_named(serve, mosquitto, tmp_path):
    # Mosquitto's ACL file grants every subscription; its dynamic security plugin can refuse one.
    plugin = next(Path(MOSQUITTO).parents[1].glob("lib*/**/mosquitto_dynamic_security.so"), None)
    if plugin is None:
        pytest.skip("Mosquitto's dynamic security plugin is not installed")
    rules = tmp_path / "rules.json"
    rules.write_text('{"defaultACLAccess": {"publishClientSend": true, "subscribe": false}}')
    restart(mosquitto, f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {rules}")
    not_ready_because(serve(TOTAL).launch(), "refused the subscription to 'in/+'")


def test_outputs_that_the_broker_refuses_are_kept_until_it_takes_them(serve, mosquitto, tmp_path):
    rules = tmp_path / "rules"
    rules.write_text(
        "topic readwrite in/#\ntopic read sigstream/#\ntopic write sigstream/_status/#\n"
    )
    restart(mosquitto, f"allow_anonymous true\nacl_file {rules}")
    service = serve(TOTAL).start()
    with Client(mosquitto.port) as client:
        client.send("in/a", 3)
        wait_for(lambda: "refused an output" in service.get("/readyz")[1])
        wait_for(lambda: "refused an output" in service.log)
        restart(mosquitto, "allow_anonymous true")
        assert client.outputs("sigstream/sum/total/a", 1)[0]["total"] == 3


@pytest.fixture
def certificates(tmp_path):
    """Two authorities; the first has signed the broker's certificate and a client's."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")

    def issue(name, *options):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}"]
        command = ["openssl", "req", "-x509", *key, *files, *options]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    for authority in ("ca", "stranger"):
        issue(authority, "-addext", "keyUsage=critical,keyCertSign")
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    issue("broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    issue("client", *signed)
    return tmp_path


def test_tls_verifies_both_ends(serve, mosquitto, certificates):
    at = certificates
    restart(
        mosquitto,
        f"cafile {at}/ca.pem\ncertfile {at}/broker.pem\nkeyfile {at}/broker.key\n"
        "require_certificate true\nuse_identity_as_username true",
    )
    url = mosquitto.url.replace("mqtt:", "mqtts:")
    trust = f'ca_file = "{at}/ca.pem"\n'
    identity = f'cert_file = "{at}/client.pem"\nkey_file = "{at}/client.key"\n'
    for address, mqtt, cause in [
        (url, trust.replace("ca.pem", "stranger.pem") + identity, "certificate is not trusted"),
        (url.replace("127.0.0.1", "localhost"), trust + identity, "Hostname mismatch"),
        (url, trust, "client certificate"),
        (mosquitto.url, "", "mqtts://"),
    ]:
        service = serve(TOTAL, url=address, mqtt=mqtt).launch()
        not_ready_because(service, cause)
        service.kill()

    serve(TOTAL, url=url, mqtt=trust + identity).start()
    files = (f"{at}/ca.pem", f"{at}/client.pem", f"{at}/client.key")
    with Client(mosquitto.port, set_up=lambda paho: paho.tls_set(*files)) as client:
        client.send("in/a", *[1] * 200, [1] * 100_000)
        assert client.outputs("sigstream/sum/total/a", 201)[-1]["total"] == 100_200
