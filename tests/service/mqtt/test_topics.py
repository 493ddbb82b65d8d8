import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from sigstream.mqtt.topics import disjoint_cover, stream_name
from support.streams import Bench

topics = st.lists(st.sampled_from(["a", "b", "", "$x"]), min_size=1, max_size=3).map("/".join)
filters = st.builds(
    lambda levels, tail: "/".join(levels + tail) or "#",
    st.lists(st.sampled_from(["a", "b", "+", "$x"]), max_size=3),
    st.sampled_from([[], ["#"]]),
)


@pytest.mark.parametrize(
    ("topic_filter", "topic", "name"),
    [
        ("a/b", "a/b", "main"),
        ("a/+/c", "a/7/c", "7"),
        ("+/b/+", "x/b/y", "x/y"),
        ("a/+/#", "a/x/y/z", "x/y/z"),
        ("a/+", "a/b/c", None),
        ("#", "$SYS/load", None),
    ],
)
def test_a_stream_is_named_by_what_the_wildcards_match(topic_filter, topic, name):
    assert stream_name(topic_filter.split("/"), topic.split("/")) == name


@settings(max_examples=500)
@given(st.lists(filters, min_size=1, max_size=4), topics)
def test_matching_agrees_with_paho_and_the_cover_delivers_once(wanted, topic):
    matched = [stream_name(each.split("/"), topic.split("/")) is not None for each in wanted]
    assert matched == [topic_matches_sub(each, topic) for each in wanted]
    copies = sum(topic_matches_sub(each, topic) for each in disjoint_cover(wanted))
    assert any(matched) <= copies <= 1


def test_filters_that_do_not_overlap_stay_as_they_are():
    assert disjoint_cover(["a/+/x", "a/+/y", "b/#", "b/c"]) == ["a/+/x", "a/+/y", "b/#"]


@pytest.mark.parametrize(
    ("topic_filter", "topic", "taken"),
    [
        ("#", "sigstream/p/peak/a", False),
        ("#", "sigstream/elsewhere/error/a", False),
        ("sigstream/+/+", "sigstream/_status/a", False),
        ("sigstream/+/estimate/+", "sigstream/p/estimate/a", False),
        ("sigstream/elsewhere/#", "sigstream/elsewhere/estimate/a", True),
        ("sigstream/p/+", "sigstream/p/device", True),
        ("sigstream/#", "sigstream/in/site/device", True),
    ],
)
def test_outputs_are_inputs_only_when_their_pipeline_is_named(topic_filter, topic, taken):
    assert (Bench(input=topic_filter).route.stream_name(topic.split("/")) is not None) == taken
