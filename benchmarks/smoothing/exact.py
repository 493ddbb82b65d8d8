"""`ntt` beside python-flint, its cost by window, and a case where floating point fails.

python -m benchmarks.smoothing.exact flint_solve|windows|conditioning
"""

from functools import partial

import flint
import numpy as np
import scipy.linalg
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from benchmarks.smoothing.timing import main, side_by_side
from sigstream_hardware.rns import ExactSolution, solve_exactly
from sigstream_pipelines.smoothing import ArmaModel, ntt, smooth_fft, smooth_ntt, smooth_rts
from support.smoothing import PAPER, arma_equations, dense_circulant


def flint_solve() -> None:
    """The paper's model with 20-bit entries. Both sides get the same integers, ready to solve."""
    for unknowns in (1_024, 1_021):  # A prime length is the transforms' worst case.
        system = ntt.ScaledSystem(ArmaModel(**PAPER), unknowns - 1, 20).system
        rhs = np.random.default_rng(0).integers(-(2**20), 2**20, unknowns).tolist()
        matrix = flint.fmpz_mat(dense_circulant(system).tolist())
        column = flint.fmpz_mat(unknowns, 1, rhs)
        fractions = solve_exactly(system, rhs).fractions()
        answer = matrix.solve(column).entries()
        assert [(f.numerator, f.denominator) for f in fractions] == [(f.p, f.q) for f in answer]
        solve = partial(solve_exactly, system, rhs)
        forms = {
            "python-flint": partial(matrix.solve, column),
            "fractions in lowest terms": lambda solve=solve: solve().fractions(),
            "numerators and determinant": lambda solve=solve: _integers(solve()),
            "nearest doubles": lambda solve=solve: solve().floats(),
        }
        times = side_by_side(*forms.values(), rounds=3)
        print(f"N = {unknowns}, {len(solve().primes)} primes")
        for form, seconds in zip(forms, times, strict=True):
            print(f"  {form}: {1e3 * seconds:,.0f} ms, {times[0] / seconds:.1f} times as fast")


def _integers(solution: ExactSolution) -> tuple[list[int], int]:
    return solution.numerators, solution.determinant


def windows() -> None:
    """The paper's model at the default scale."""
    model = ArmaModel(**PAPER)
    for samples in (64, 256, 1_024, 4_096):
        z = 10 * np.random.default_rng(0).normal(size=samples)
        works = (
            partial(smooth_rts, model.state_space, z),
            partial(smooth_fft, model, z),
            partial(smooth_ntt, model, z),
        )
        rts, fft, exact = (work().x[:, -1] for work in works)
        times = ", ".join(f"{1e3 * seconds:.3g}" for seconds in side_by_side(*works, rounds=3))
        print(
            f"{samples}: rts, fft, ntt {times} ms; {ntt.scaled_system(model, samples, None).bits} "
            f"bits; from rts: fft {abs(fft - rts).max():.0e}, ntt {abs(exact - rts).max():.0e}"
        )


def conditioning() -> None:
    """A very smooth trend: the sixth difference is noise of variance 10⁻²⁶, beside R = 1."""
    order, samples = 6, 400
    model = ArmaModel(-np.poly(np.ones(order))[1:], 1, 1e-26, 1)
    z = np.sin(np.arange(samples) / 80) + np.random.default_rng(0).normal(0, 1, samples)
    matrix, rhs = arma_equations(model, z, exact=True)
    exact = flint.fmpq_mat([[flint.fmpq(*f.as_integer_ratio()) for f in row] for row in matrix])
    column = flint.fmpq_mat([[flint.fmpq(*f.as_integer_ratio())] for f in rhs])
    truth = np.array([int(f.p) / int(f.q) for f in exact.solve(column).entries()])[-samples:]

    differences = np.diff(np.eye(samples), order, axis=0) / np.sqrt(model.K.item())
    weighted = np.vstack((differences, np.eye(samples))), np.append(np.zeros(len(differences)), z)
    answers = {
        "ntt": smooth_ntt(model, z).x,
        "rts": smooth_rts(model.state_space, z).x[:, -1],
        "LU on the same normal equations": np.linalg.solve(*arma_equations(model, z))[-samples:],
        "QR least squares": scipy.linalg.lstsq(*weighted, cond=0, lapack_driver="gelsy")[0],
        "statsmodels, exact diffuse start": _statsmodels(model, z),
    }
    bits = ntt.scaled_system(model, samples, None).bits
    print(f"largest estimate {abs(truth).max():.2f}; scale of {bits} bits")
    for name, x in answers.items():
        print(f"{name}: largest error {abs(x.ravel() - truth).max():.1e}")
    print("fft:", smooth_fft(model, z).fallback)


def _statsmodels(model: ArmaModel, z: np.ndarray) -> np.ndarray:
    space = model.state_space
    parts = {"design": space.H, "obs_cov": space.R, "transition": space.F, "state_cov": space.Q}
    smoother = KalmanSmoother(1, space.states, selection=np.eye(space.states), tolerance=0, **parts)
    smoother.bind(z)
    smoother.initialize_diffuse()
    return smoother.smooth().smoothed_state[-1]


if __name__ == "__main__":
    main(flint_solve, windows, conditioning)
