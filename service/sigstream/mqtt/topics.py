"""MQTT topics and filters: which stream a topic belongs to, and where its outputs go."""

from collections.abc import Iterable
from itertools import combinations

ROOT = "sigstream"
STATUS = "_status"
KINDS = frozenset({"audio", "estimate", "smoothed", "decision", "trace", "error"})


def output_topic(pipeline: str, kind: str, stream: str) -> str:
    return f"{ROOT}/{pipeline}/{kind}/{stream}"


def status_topic(client_id: str) -> str:
    return f"{ROOT}/{STATUS}/{client_id}"


def check_filter(text: str) -> str:
    """Return `text` if it is a filter that can be subscribed to; else raise `ValueError`."""
    levels = text.split("/")
    if not text or not text.isprintable() or len(text.encode()) > 65_535:
        raise ValueError("should be a topic filter such as 'gauges/+/flow'")
    if any(len(level) > 1 and ("+" in level or "#" in level) for level in levels):
        raise ValueError("'+' and '#' must each stand alone between slashes, as in 'gauges/+/flow'")
    if "#" in levels[:-1]:
        raise ValueError("'#' may only come last; use '+' for one level in the middle")
    if levels[0] in ("$share", "$queue"):
        raise ValueError(
            "a shared subscription would split one stream's messages between replicas;"
            " use a plain filter and `serve --shard`"
        )
    return text


def stream_name(topic_filter: list[str], topic: list[str]) -> str | None:
    """What the filter's wildcards match in the topic (both split into levels), or None."""
    if topic[0].startswith("$") and topic_filter[0] in ("+", "#"):
        return None
    matched: list[str] = []
    for index, level in enumerate(topic_filter):
        if level == "#":
            return "/".join(matched + topic[index:])
        if index == len(topic) or level not in ("+", topic[index]):
            return None
        if level == "+":
            matched.append(topic[index])
    if len(topic) > len(topic_filter):
        return None
    return "/".join(matched) if matched else "main"


def disjoint_cover(filters: Iterable[str]) -> list[str]:
    """Filters that match all that these do, with no topic matching two of them.

    A broker may send a message once for each matching subscription, and the copies can't be told
    from a device repeating itself.
    """
    cover = sorted(set(filters))
    for first, second in combinations(cover, 2):
        if merged := _merge(first.split("/"), second.split("/")):
            return disjoint_cover({*cover} - {first, second} | {"/".join(merged)})
    return cover


def _merge(first: list[str], second: list[str]) -> list[str] | None:
    """The narrowest filter that covers both, or None if no topic matches both."""
    if first[0].startswith("$") != second[0].startswith("$"):
        return None
    merged: list[str] = []
    for index in range(max(len(first), len(second))):
        pair = {*first[index : index + 1], *second[index : index + 1]}
        if "#" in pair:
            return [*merged, "#"]
        if index >= min(len(first), len(second)) or len(pair - {"+"}) > 1:
            return None
        merged.append("+" if "+" in pair else pair.pop())
    return merged
