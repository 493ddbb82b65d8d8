"""MQTT topics and filters: which stream a topic belongs to, and where its outputs go."""

import re
from collections.abc import Iterable
from itertools import combinations

ROOT = "sigstream"
STATUS = "_status"
CONTROL = "_control"
KINDS = frozenset({"audio", "estimate", "smoothed", "decision", "trace", "error"})
MAIN = "main"  # The stream of a pipeline that has only one.
STREAM = "{stream}"  # Its name's place in a template.

# Brokers hang up on a topic with a wildcard, a control character, a surrogate or a non-character.
_FORBIDDEN = r"+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef" + "".join(
    rf"\U{plane:04x}fffe\U{plane:04x}ffff" for plane in range(17)
)
_NOT_IN_A_TOPIC = re.compile(f"[{_FORBIDDEN}]")
_NOT_IN_A_LEVEL = re.compile(f"[/%{_FORBIDDEN}]")


def output_topic(pipeline: str, kind: str, stream: str) -> str:
    return f"{ROOT}/{pipeline}/{kind}/{stream}"


def relearn_topic(pipeline: str, stream: str) -> str:
    return f"{ROOT}/{CONTROL}/{pipeline}/relearn/{stream}"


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


def check_template(text: str) -> str:
    """Return `text` if it is a topic to publish to, with `{stream}` wherever wanted."""
    if not text or text.startswith("$") or _NOT_IN_A_TOPIC.search(text):
        raise ValueError("should be a topic with no wildcards, such as 'clean/{stream}/audio'")
    if re.search("[{}]", text.replace(STREAM, "")):
        raise ValueError("only {stream} may stand in braces")
    return text


def publishable(levels: str) -> str:
    """Levels that came in a topic, with what a broker wouldn't take back percent-encoded."""
    return _NOT_IN_A_TOPIC.sub(_percent, levels)


def as_level(value: str) -> str:
    """Any text as one level. Percent-decoding gives it back."""
    return _NOT_IN_A_LEVEL.sub(_percent, value)


def _percent(found: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in found[0].encode(errors="surrogatepass"))


def match(topic_filter: list[str], topic: list[str]) -> list[str] | None:
    """The topic's levels that stand under the filter's wildcards, or None if it doesn't match."""
    if topic[0].startswith("$") and topic_filter[0] in ("+", "#"):
        return None
    matched: list[str] = []
    for index, level in enumerate(topic_filter):
        if level == "#":
            return matched + topic[index:]
        if index == len(topic) or level not in ("+", topic[index]):
            return None
        if level == "+":
            matched.append(topic[index])
    return matched if len(topic) == len(topic_filter) else None


def may_match(topic_filter: str, template: str, depth: int) -> bool:
    """Whether the filter matches the template for some stream whose name has `depth` levels."""
    levels = template.replace(STREAM, "/".join("+" * depth)).split("/")
    wanted = topic_filter.split("/")
    for want, level in zip(wanted, levels, strict=False):
        if want == "#":
            return True
        if want != "+" and not re.fullmatch(".*".join(map(re.escape, level.split("+"))), want):
            return False
    return len(wanted) == len(levels) or wanted[len(levels) :] == ["#"]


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
