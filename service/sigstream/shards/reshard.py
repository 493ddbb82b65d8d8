"""Changes the number of replicas, in steps that can each be interrupted and run again.

1. Cut: read every session up to one marker. Until step 2 the old replicas may still start.
2. Mark every store with that marker's token, which keeps replicas from starting on them. The cut
   counts only once all have the token; if some lack it, the next run begins at step 1.
3. Hand states and journal rows to their new owners, and end the retired replicas' sessions.
4. Give each store its new shard, and lift its mark.
"""

import asyncio
import secrets
import sqlite3
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from sigstream.commands.terminal import counted
from sigstream.config.keys import Config
from sigstream.config.mqtt import MqttSettings
from sigstream.delivery.store import DATABASE, Changes, Store
from sigstream.delivery.store.handover import hand_over
from sigstream.errors import UserError
from sigstream.shards.claim import (
    Move,
    choose_client_id,
    remember,
    session_facts,
    stored_move,
    stored_shard,
)
from sigstream.shards.cut import Replica, cut, end_session
from sigstream.shards.shard import Shard, owner
from sigstream.streams.route import Route, build_routes


def reshard(
    config: Config,
    folders: Sequence[Path],
    total: int,
    timeout_s: float,
    report: Callable[[str], None],
) -> None:
    """`folders` are the state folders of replicas 0, 1, …, old and new. Raises `UserError`."""
    if (mqtt := config.mqtt) is None:
        raise UserError("replicas share a broker, and this config names none; add an [mqtt] table")
    if len({folder.resolve() for folder in folders}) < len(folders):
        raise UserError("a state folder is named twice; each replica has its own")
    if not (folders[0] / DATABASE).exists():
        raise UserError(f"{folders[0]} holds no store; name the state folder of replica 0 first")
    with ExitStack() as stack:
        stores = [stack.enter_context(closing(Store(folder))) for folder in folders]
        try:
            move = _unfinished(stores, total)
            move = move or _cut(config, mqtt, stores, total, timeout_s, report)
            if move:
                _carry_out(move, mqtt, build_routes(config), stores, report)
        except sqlite3.Error as error:
            raise UserError(
                f"can't write a store: {error}. Nothing is lost; run this again"
            ) from None
    for folder in folders[total:]:
        report(f"{folder} is no longer needed.")
    report(f"Start the replicas with --shard I/{total}.")


def _unfinished(stores: list[Store], total: int) -> Move | None:
    """The move that an earlier run cut and marked every store for, if it didn't finish."""
    moves = [stored_move(store) for store in stores]
    pending = [move for move in moves if move and move.step != "finished"]
    if not pending:
        return None
    move, needed = pending[0], max(pending[0].before, pending[0].after)
    places = [each.place if each and each.token == move.token else None for each in moves]
    if move.after == total and places == list(range(needed)):
        return move
    if move.after == total and None in places and all(each.step == "cut" for each in pending):
        return None
    raise UserError(
        f"the change from {move.before} to {move.after} replicas is unfinished; run it again with"
        f" --to {move.after} and the same {needed} state folders, in order"
    )


def _cut(
    config: Config,
    mqtt: MqttSettings,
    stores: list[Store],
    total: int,
    timeout_s: float,
    report: Callable[[str], None],
) -> Move | None:
    """Steps 1 and 2. None if there is nothing to change."""
    before = _present_total(stores, total)
    if before == total:
        for store in stores[total:]:  # Of a change that was given up before its cut.
            if store.meta("prepared"):
                asyncio.run(end_session(mqtt, store.meta("session")))
        report(f"The stores are those of {counted(total, 'replica')} already.")
        return None
    replicas = [_enlist(store, mqtt, Shard(number, before)) for number, store in enumerate(stores)]
    move = Move(secrets.token_hex(8), before, total)
    taken = asyncio.run(cut(config, mqtt, replicas, move.token, timeout_s))
    report(f"Took {counted(taken, 'queued message')} from the broker.")
    _mark(stores, move)
    return move


def _present_total(stores: list[Store], total: int) -> int:
    """The N that the stores were written for, once they are found to be all there and in order."""
    shards = [stored_shard(store) for store in stores]
    if shards[0] is None:
        raise UserError(f"{stores[0].path.parent} has never served, so there is nothing to move")
    before = shards[0].total
    if len(stores) < (needed := max(before, total)) or (len(stores) > needed and before != total):
        raise UserError(
            f"going from {before} to {total} replicas takes {needed} state folders, not"
            f" {len(stores)}; name those of replicas 0 to {needed - 1} in order"
        )
    for number, (store, shard) in enumerate(zip(stores, shards, strict=True)):
        vacant = shard is None or shard.retired
        if not (shard == Shard(number, before) if number < before else vacant):
            found = "no streams" if vacant else f"the streams of shard {shard}"
            wanted = f"those of {number}/{before}" if number < before else "none yet"
            raise UserError(
                f"{store.path.parent} holds {found}, and should hold {wanted}; name the state"
                " folders in the order of their replicas"
            )
    return before


def _enlist(store: Store, mqtt: MqttSettings, shard: Shard) -> Replica:
    client_id = choose_client_id(store, mqtt, shard)
    if not shard.retired:
        return Replica(store, shard, store.meta("session", client_id))
    # Stored as outside the old N, a new replica can't start before it has its streams.
    facts = {"shard": shard, "prepared": True, **session_facts(mqtt, client_id)}
    if not store.meta("prepared"):
        facts["filters"] = []  # Any session that it had was ended on purpose, and is not missed.
    # A store that was retired has receipts from an ended session, whose packet ids will recur.
    store.commit(Changes(meta=facts, receipts_from=sys.maxsize))
    return Replica(store, shard, client_id)


def _carry_out(
    move: Move,
    mqtt: MqttSettings,
    routes: dict[str, Route],
    stores: list[Store],
    report: Callable[[str], None],
) -> None:
    """Steps 3 and 4."""

    def new_owner(pipeline: str, stream: str) -> int:
        route = routes.get(pipeline)
        return owner(route.shard_key(stream) if route else stream, move.after)

    _mark(stores, move._replace(step="moving"))
    paths = [store.path for store in stores]
    moved = sum(hand_over(paths, number, new_owner) for number in range(move.before))
    report(f"Moved {counted(moved, 'stream')}.")
    for store in stores[move.after :]:
        asyncio.run(end_session(mqtt, store.meta("session")))
    first_seqs: Counter[str] = Counter()  # A forgotten stream may come back to any replica.
    for store in stores:
        first_seqs |= Counter(store.meta("first_seqs", {}))
    # Replica 0 comes last: once it can start, all is done.
    for place, store in reversed([*enumerate(stores)]):
        finished = move._replace(place=place, step="finished")
        remember(store, shard=Shard(place, move.after), move=finished, first_seqs=first_seqs)


def _mark(stores: list[Store], move: Move) -> None:
    for place, store in enumerate(stores):
        remember(store, move=move._replace(place=place))
