from hypothesis import given, settings
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from sigstream.mqtt.topics import disjoint_cover, match

topics = st.lists(st.sampled_from(["a", "b", "", "$x"]), min_size=1, max_size=3).map("/".join)
filters = st.builds(
    lambda levels, tail: "/".join(levels + tail) or "#",
    st.lists(st.sampled_from(["a", "b", "+", "$x"]), max_size=3),
    st.sampled_from([[], ["#"]]),
)


@settings(max_examples=500)
@given(st.lists(filters, min_size=1, max_size=4), topics)
def test_matching_agrees_with_paho_and_the_cover_delivers_once(wanted, topic):
    matched = [match(each.split("/"), topic.split("/")) is not None for each in wanted]
    assert matched == [topic_matches_sub(each, topic) for each in wanted]
    copies = sum(topic_matches_sub(each, topic) for each in disjoint_cover(wanted))
    assert any(matched) <= copies <= 1


def test_filters_that_do_not_overlap_stay_as_they_are():
    assert disjoint_cover(["a/+/x", "a/+/y", "b/#", "b/c"]) == ["a/+/x", "a/+/y", "b/#"]
