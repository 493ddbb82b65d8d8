"""A pipeline that adds its readings up, so that one which is lost or doubled shows."""

from support.broker import wait_for


def summing(name="sum", topics="in/#", keys=""):
    return f'[pipelines.{name}]\ninput = "{topics}"\n{keys}\nstages = [{{type = "unruly"}}]\n'


def totals(client, stream, count, name="sum"):
    return [out["total"] for out in client.outputs(f"sigstream/{name}/total/{stream}", count)]


def values_until(client, stream, last, name="sum"):
    """The readings that the stream has used, in order, once `last` is among them."""

    def values():
        used = [out["value"] for out in client.outputs(f"sigstream/{name}/total/{stream}")]
        return last in used and used

    return wait_for(values, f"the reading {last}")


def logged(service, text):
    wait_for(lambda: text in service.log, f"the log to say {text!r}")


def not_ready_because(service, cause):
    wait_for(lambda: cause in service.get("/readyz")[1], f"/readyz to say {cause!r}")
    assert service.get("/healthz")[0] == 200
    logged(service, cause)
