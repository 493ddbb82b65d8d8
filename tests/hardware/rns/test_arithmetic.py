"""Each part of a channel against Python's own integers."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sigstream_hardware.rns import fermat, fermat_transform
from sigstream_hardware.rns.elimination import invert
from sigstream_hardware.rns.field import Field, to_digits
from sigstream_hardware.rns.primes import Channels, fermat_channel, largest_channels, only_primes
from sigstream_hardware.rns.remainders import NOISE_BITS, Remainders
from sigstream_hardware.rns.transform import Transform, convolution_length
from support.smoothing import solve_rationally

SEEDS = st.integers(0, 2**32)


def whole(residues, field):
    assert (np.abs(residues) < field.primes).all()
    return (residues.astype(np.int64) % field.primes).astype(object)


def by_definition(values, root, p):
    powers = np.array([pow(root, k, p) for k in range(len(values))], object)
    k = np.arange(len(values))
    return powers[np.outer(k, k) % len(k)] @ np.array(values, object) % p


def test_products_are_exact_up_to_the_largest_residues():
    field = Field([3, 65537, *largest_channels(8, 30).primes])
    a, b = np.random.default_rng(0).integers(1 - field.primes, field.primes, (2, 2000, 32))
    a[:4], b[:4] = np.multiply.outer([[1, 1, -1, 0], [1, -1, -1, 1]], field.primes - 1)
    expected = a.astype(object) * b.astype(object) % field.primes.astype(object)
    assert (whole(field.times(a * 1.0, b * 1.0), field) == expected).all()


@given(st.lists(st.integers(-(2**300), 2**300) | st.sampled_from([-(2**15), 2**15]), min_size=1))
def test_integers_of_any_size_become_residues(numbers):
    field = Field([7, *largest_channels(8, 2).primes])
    expected = [[number % p for p in field.primes.tolist()] for number in numbers]
    assert whole(field.residues(to_digits(numbers)), field).tolist() == expected


def test_primes_agree_with_trial_division_and_pseudoprimes_are_caught():
    odd = np.arange(25, 20_000, 2)
    expected = [n for n in odd.tolist() if all(n % d for d in range(3, math.isqrt(n) + 1))]
    assert only_primes(odd).tolist() == expected
    assert not len(only_primes(np.array([3215031751, 3474749660383, 341550071728321])))
    largest = largest_channels(1021, 1).primes[0]
    assert (largest % np.arange(3, math.isqrt(largest) + 1, 2)).all()


@pytest.mark.parametrize("length", [1, 2, 3, 6, 17, 64, 90, 127, 257, 262])
def test_transform_of_any_length(length):
    channels = largest_channels(length, 3)
    field = Field(channels.primes)
    transform = Transform(field, length, channels.roots, channels.order)
    values = np.random.default_rng(length).integers(0, 2**48, (length, 2, 3))
    spectrum = transform.forward(values * 1.0)
    for lane, p in enumerate(channels.primes.tolist()):
        root = pow(int(channels.roots[lane]), channels.order // length, p)
        expected = by_definition(values[..., lane].tolist(), root, p)
        assert (whole(spectrum, field)[..., lane] == expected).all()
    assert (whole(transform.backward(spectrum, np.ones(3)), field) == values).all()
    assert (convolution_length(length) > 1) == (length > 100)


@pytest.mark.parametrize("length", fermat.LENGTHS)
def test_fermat_transform(length):
    rng = np.random.default_rng(length)
    values = np.hstack([rng.integers(-(2**62), 2**62, (length, 200)), np.full((length, 1), -1)])
    expected = by_definition(values.tolist(), fermat.fermat_root(length), 65537)
    assert (fermat_transform(values) == expected).all()
    assert (fermat_transform(values[:, 0].tolist()) == expected[:, 0]).all()


def test_the_fermat_channel_transforms_by_shifts(monkeypatch):
    channel = fermat_channel(32)
    transform = Transform(Field(channel.primes), 32, channel.roots, 32)
    monkeypatch.setattr(Transform, "_passes", None)
    spectrum = transform.forward(np.eye(32)[:, 1:2])
    assert (spectrum[:, 0] % 65537).tolist() == [2**f % 65537 for f in range(32)]
    with pytest.raises(ValueError, match="lengths"):
        fermat_transform(range(6))


@settings(max_examples=30)
@given(SEEDS, st.integers(1, 4), st.integers(1, 3))
def test_inverses_and_determinants_with_zero_pivots(seed, n, count):
    field = Field([5, 13, 65537])
    matrices = np.random.default_rng(seed).integers(-2, 3, (count, n, n))
    inverses, determinant = invert(field, np.repeat(matrices[..., np.newaxis], 3, axis=3) * 1.0)
    expected = math.prod(solve_rationally(matrix, [0] * n)[1] for matrix in matrices)
    for lane, p in enumerate(field.primes.tolist()):
        assert determinant[lane] % p == expected % p
        if expected % p:
            assert (matrices @ inverses[..., lane] % p == np.eye(n)).all()


@pytest.mark.parametrize("count", [1, 5, 700])
def test_chinese_remainders(count):
    primes = largest_channels(4, count).primes
    product = math.prod(primes.tolist())
    numbers = [0, 1, -1, product // 2, -(product // 2), product // 7]
    residues = np.array([[n % p for p in primes.tolist()] for n in numbers], float)
    batches = [(primes[at : at + 96], residues[:, at : at + 96]) for at in range(0, count, 96)]
    assert Remainders(batches).exact(slice(None)) == numbers
    [leading] = Remainders(batches).scaled(slice(5, 6), 1 << 300)
    assert abs(leading - (numbers[5] << 300) // product) < 1 << NOISE_BITS


def test_roots_have_exactly_their_order():
    channels = Channels.of([7, 13, 2593, 1048573], 6)
    for root, p in zip(channels.roots.tolist(), channels.primes.tolist(), strict=True):
        assert [k for k in range(1, 7) if pow(int(root), k, p) == 1] == [6]
