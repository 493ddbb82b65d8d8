"""Number-theoretic transforms of any length: X[f] = Σₖ x[k]·ω^(k·f), for an ω of that order.

A length with small factors takes one Stockham pass for each. Any other becomes a convolution of a
convenient length, by Bluestein's identity k·f = T(k + f) − T(k) − T(f), with T(n) = n(n − 1)/2.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sigstream_hardware.jit.kernels import kernel
from sigstream_hardware.rns import fermat
from sigstream_hardware.rns.field import Field, Moduli, Residues, multiply, multiply_add, reduce

Positions = NDArray[np.int64]


@lru_cache(maxsize=1024)
def prime_factors(number: int) -> tuple[int, ...]:
    """With repeats, smallest first."""
    factors, trial = [], 2
    while trial * trial <= number:
        if number % trial:
            trial += 1
        else:
            factors.append(trial)
            number //= trial
    return (*factors, number) if number > 1 else tuple(factors)


def convolution_length(length: int) -> int:
    """The length that Bluestein's method would work at, or 1 if direct passes are quicker."""

    def cost(size: int) -> int:
        return size * sum(1 if radix == 2 else radix + 1 for radix in prime_factors(size))

    sizes = [odd << ((2 * length - 2) // odd).bit_length() for odd in (1, 3, 5, 9)]
    best = min(sizes, key=cost)
    return best if 3 * cost(best) < cost(length) else 1


class Transform:
    """Transforms along the first axis. `root` has the given order, a multiple of the length."""

    def __init__(self, field: Field, length: int, root: Residues, order: int) -> None:
        self._field = field
        self._roots = field.powers(field.power(root, order // length), length)
        self._reciprocal = field.inverse(field.reduced(np.full(len(field), float(length))))
        self._by_shifts = (
            field.primes.tolist() == [fermat.FERMAT_PRIME]
            and length in fermat.LENGTHS
            and field.equal(self._roots[1], fermat.fermat_root(length))[0]
        )
        self._padded: Transform | None = None
        size = convolution_length(length)
        if size > 1 and order % size == 0:
            self._padded = Transform(field, size, root, order)
            n = np.arange(size)
            triangle = n * (n - 1) // 2
            self._unchirp = self._roots[-triangle[:length] % length]
            chirp = self._padded._passes(self._roots[triangle % length])
            self._chirp = field.times(self._padded._reciprocal, chirp)

    def forward(self, values: Residues) -> Residues:
        if self._by_shifts:
            spectrum = fermat.fermat_transform(values.astype(np.int64))
            return self._field.reduced(spectrum.astype(np.float64))
        if self._padded is None:
            return self._passes(values.copy())
        # The identity gives a correlation. Input and output both run backwards in it.
        backwards = -np.arange(len(values))
        padded = np.zeros((len(self._chirp), *values.shape[1:]))
        padded[backwards] = self._field.times(self._unchirp, values)
        product = self._field.times(self._chirp, self._padded._passes(padded))
        return self._field.times(self._unchirp, self._padded._passes(product)[backwards])

    def backward(self, spectrum: Residues, factor: Residues) -> Residues:
        """The inverse transform, times a factor for each lane."""
        values = self.forward(spectrum)[-np.arange(len(spectrum))]
        return self._field.times(self._field.times(factor, self._reciprocal), values)

    def forward_from(self, positions: Positions, values: Residues) -> Residues:
        """The transform of a sequence that is zero but for these few values."""
        return self._sums(values, positions, np.arange(len(self._roots)))

    def backward_at(self, positions: Positions, spectrum: Residues) -> Residues:
        """A few entries of the inverse transform."""
        sums = self._sums(spectrum, np.arange(len(self._roots)), -positions)
        return self._field.times(self._reciprocal, sums)

    def _sums(self, values: Residues, given: Positions, wanted: Positions) -> Residues:
        rows = np.ascontiguousarray(values).reshape(len(given), -1, len(self._field))
        out = np.zeros((len(wanted), *rows.shape[1:]))
        _direct(rows, given, wanted, self._roots, self._field.moduli, out)
        return out.reshape(len(wanted), *values.shape[1:])

    def _passes(self, values: Residues) -> Residues:
        """Overwrites `values`."""
        source = values.reshape(len(values), -1, len(self._field))
        target, done = np.empty_like(source), 1
        for radix in prime_factors(len(values)):
            rest = len(values) // (done * radix)
            split = source.reshape(radix, rest, -1, len(self._field))
            joined = target.reshape(rest, radix, -1, len(self._field))
            (_halve if radix == 2 else _divide)(split, self._roots, self._field.moduli, joined)
            source, target, done = target, source, done * radix
        return source.reshape(values.shape)


@kernel
def _halve(x: Residues, roots: Residues, moduli: Moduli, out: Residues) -> None:
    """`_divide` for a radix of 2, where the only other root of unity is −1."""
    stride = len(roots) // (2 * x.shape[1])
    for k in range(x.shape[1]):
        turn = k * stride
        for j in range(x.shape[2]):
            for lane in range(len(moduli.p)):
                p, reciprocal = moduli.p[lane], moduli.reciprocal[lane]
                a, b, root = x[0, k, j, lane], x[1, k, j, lane], roots[turn, lane]
                out[k, 0, j, lane] = reduce(a + b, p, reciprocal)
                out[k, 1, j, lane] = multiply(a - b, root, p, reciprocal)


@kernel
def _divide(x: Residues, roots: Residues, moduli: Moduli, out: Residues) -> None:
    """Turn each transform into `radix` shorter ones, for the frequencies with each remainder f."""
    radix, rest = x.shape[:2]
    stride = len(roots) // (radix * rest)
    for k in range(rest):
        for f in range(radix):
            for part in range(radix):
                turn = (part * rest + k) * f * stride % len(roots)
                for j in range(x.shape[2]):
                    for lane in range(len(moduli.p)):
                        out[k, f, j, lane] = multiply_add(
                            x[part, k, j, lane], roots[turn, lane],
                            out[k, f, j, lane] if part else 0.0,
                            moduli.p[lane], moduli.reciprocal[lane],
                        )  # fmt: skip


@kernel
def _direct(
    x: Residues,
    given: Positions,
    wanted: Positions,
    roots: Residues,
    moduli: Moduli,
    out: Residues,
) -> None:
    for f in range(len(wanted)):
        for k in range(len(given)):
            turn = wanted[f] * given[k] % len(roots)
            for j in range(x.shape[1]):
                for lane in range(len(moduli.p)):
                    out[f, j, lane] = multiply_add(
                        x[k, j, lane], roots[turn, lane], out[f, j, lane],
                        moduli.p[lane], moduli.reciprocal[lane],
                    )  # fmt: skip
