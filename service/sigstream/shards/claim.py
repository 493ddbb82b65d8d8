"""What a store remembers about its replica, and the check that a start agrees with it."""

import secrets
from collections.abc import Collection, Sequence
from typing import Any, Literal, NamedTuple

from sigstream.config.mqtt import MqttSettings
from sigstream.delivery.store import Changes, Store
from sigstream.errors import UserError
from sigstream.monitoring.logs import log
from sigstream.mqtt.subscriptions import Filters
from sigstream.shards.shard import ALONE, Shard
from sigstream.streams.route import Route


class Move(NamedTuple):
    """The latest change of N. The stores of all its replicas hold the same token."""

    token: str
    before: int
    after: int
    place: int = 0  # The number of the store's own replica.
    step: Literal["cut", "moving", "finished"] = "cut"


def remember(store: Store, **meta: Any) -> None:
    store.commit(Changes(meta=meta))


def stored_shard(store: Store) -> Shard | None:
    """None if the store has never served."""
    if shard := store.meta("shard"):
        return Shard(*shard)
    return ALONE if store.meta("pipelines") else None


def stored_move(store: Store) -> Move | None:
    return Move(*move) if (move := store.meta("move")) else None


def choose_client_id(store: Store, mqtt: MqttSettings, shard: Shard) -> str:
    """The config's id for this replica, or else one that is made up once and stored."""
    if mqtt.client_id:
        return shard.client_id(mqtt.client_id)
    return str(store.meta("client_id", f"sigstream-{secrets.token_hex(6)}"))


def session_facts(mqtt: MqttSettings, client_id: str) -> dict[str, Any]:
    """What to store before the broker learns of this id."""
    return {"session": client_id} | ({} if mqtt.client_id else {"client_id": client_id})


def filters_for(routes: Collection[Route], store: Store, wishes: Sequence[str] = ()) -> Filters:
    """What to subscribe to. Commands and `wishes` may be refused."""
    inputs = [each for route in routes for each in route.filters if each != route.control_filter]
    controls = [route.control_filter for route in routes if route.control_filter]
    return Filters.covering(inputs, [*controls, *wishes], store.meta("filters", []))


def claim(store: Store, mqtt: MqttSettings, shard: Shard) -> tuple[str, dict[str, Any]]:
    """The client id to serve with, and the facts to store first.

    Raises `UserError` if serving would lose messages or handle them twice.
    """
    folder, written_for, move = store.path.parent, stored_shard(store), stored_move(store)
    if move and move.step != "finished":
        raise UserError(
            f"the streams in {folder} are being moved; run `sigstream reshard --to {move.after}`"
            " again to finish"
        )
    if written_for and written_for != shard:
        held = "no streams" if written_for.retired else f"the streams of shard {written_for}"
        raise UserError(
            f"the state folder {folder} holds {held}, so it can't serve shard {shard}. Give each"
            " replica its own state.dir; to change N, stop them all and run `sigstream reshard`"
        )
    client_id, session = choose_client_id(store, mqtt, shard), store.meta("session")
    if session not in (None, client_id):
        if store.meta("prepared"):
            raise UserError(
                f"`sigstream reshard` left this replica's messages with the client id {session!r},"
                f" not {client_id!r}; serve with the mqtt.client_id that it was given"
            )
        log.warning("the client id changed; what is queued for the old one is left", old=session)
    return client_id, {"shard": shard, "prepared": False, **session_facts(mqtt, client_id)}
