from itertools import product

import pytest

from sigstream.mqtt.negotiation import Offers
from sigstream.mqtt.subscriptions import Filters
from sigstream.mqtt.wire.errors import Declined
from sigstream.mqtt.wire.handshake import Offer


def settle(offers, takes, outage=0):
    """The offer that is kept, by a broker that hangs up on the others and on the first few."""
    for attempt in range(100):
        offer = offers.current
        if attempt >= outage and takes(offer):
            if offers.worked():
                return offer
        elif not offers.declined(Declined("", "hang-up")):
            offers.restart()
    return None


@pytest.mark.parametrize(
    ("version5", "qos", "retain"), [*product([True, False], [1, 0], [True, False])]
)
def test_the_best_terms_are_found_whenever_an_outage_ends(version5, qos, retain):
    best = Offer(version5, qos, retain)

    def takes(offer):
        return all(asked <= most for asked, most in zip(offer, best, strict=True))

    offers = Offers("auto")
    for outage in range(25):
        assert settle(Offers("auto"), takes, outage) == best
        assert settle(offers, takes, outage) == best


def test_a_broker_that_is_upgraded_gets_version_5_at_the_next_connection():
    offers = Offers("auto")
    assert not settle(offers, lambda offer: not offer.version5).version5
    assert settle(offers, lambda offer: True) == Offer()


def test_a_chosen_version_is_the_only_one_offered():
    assert settle(Offers("5"), lambda offer: not offer.version5) is None
    assert settle(Offers("3.1.1"), lambda offer: offer.version5) is None


def test_a_slow_broker_gets_the_full_wait_once_both_versions_have_failed():
    offers, silence = Offers("auto"), Declined("", "silence")
    assert offers.can_fall_back
    assert (offers.declined(silence), offers.declined(silence)) == (True, False)
    offers.restart()
    assert not offers.can_fall_back


def test_an_optional_filter_stays_apart_unless_it_overlaps_a_required_one():
    filters = Filters.covering(["a/+", "a/b", "+/status"], ["ha/status", "c/d/e/#"])
    assert (filters.required, filters.optional) == (["+/+"], ["c/d/e/#"])
