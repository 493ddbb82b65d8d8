"""Hypotheses with known answers, exact simulations of them, and the Kalman filter's likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

from sigstream_pipelines.detection.formula import state_names


@dataclass
class Linear:
    """dx = A x dt + diag(g) dw, and y = C x + mean + noise · N(0, 1), every `dt`."""

    A: object
    g: object
    C: object
    noise: object
    dt: float
    mean: float = 0.0

    def __post_init__(self):
        self.A, self.C = np.atleast_2d(self.A).astype(float), np.atleast_2d(self.C).astype(float)
        self.g, self.noise = np.ones(len(self.A)) * self.g, np.ones(len(self.C)) * self.noise
        self.P = solve_continuous_lyapunov(self.A, -np.diag(self.g**2))
        self.F = expm(self.A * self.dt)
        self.Q = self.P - self.F @ self.P @ self.F.T

    def table(self, **more):
        def formula(row):
            terms = zip(row.tolist(), state_names(len(row)), strict=True)
            return " + ".join(f"{weight!r}*{name}" for weight, name in terms if weight)

        return {
            "drift": [formula(row) for row in self.A],
            "diffusion": self.g.tolist(),
            "observe": [f"{formula(row)} + {self.mean}" for row in self.C],
            "noise": self.noise.tolist(),
            **more,
        }

    def states(self, count, random, paths=1):
        """Shaped (paths, count, states)."""
        x = random.standard_normal((count, paths, len(self.A)))
        x[0] = x[0] @ np.linalg.cholesky(self.P).T
        x[1:] = x[1:] @ np.linalg.cholesky(self.Q).T
        for step in range(1, count):
            x[step] += x[step - 1] @ self.F.T
        return x.transpose(1, 0, 2)

    def paths(self, count, seed, paths):
        random = np.random.default_rng(seed)
        clean = self.states(count, random, paths) @ self.C.T + self.mean
        return clean + self.noise * random.standard_normal(clean.shape)

    def simulate(self, count, seed):
        return self.paths(count, seed, 1)[0]

    def kalman(self, samples):
        """Each sample's log-likelihood and posterior mean, by the textbook filter."""
        x, P, logliks, means = np.zeros(len(self.A)), self.P, [], []
        for y in samples:
            seen = ~np.isnan(y)
            C, error = self.C[seen], (y - self.mean - self.C @ x)[seen]
            S = C @ P @ C.T + np.diag(self.noise[seen] ** 2)
            gain = P @ C.T @ np.linalg.inv(S)
            logliks.append(
                -(error @ np.linalg.solve(S, error) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
            )
            x, P = x + gain @ error, P - gain @ C @ P
            means.append(x)
            x, P = self.F @ x, self.F @ P @ self.F.T + self.Q
        return np.array(logliks), np.array(means)


def quadrature(motion, observe, noise, samples):
    """Each sample's log-likelihood for any view of one linear state, by dense Gaussian sums."""
    x = np.linspace(-7, 7, 601) * np.sqrt(motion.P.item())
    moves = np.exp(-((x - motion.F.item() * x[:, np.newaxis]) ** 2) / (2 * motion.Q.item()))
    moves /= moves.sum(axis=1, keepdims=True)
    p, logliks = np.exp(-(x**2) / (2 * motion.P.item())), []
    p /= p.sum()
    for y in samples:
        p = p * np.exp(-(((y - observe(x)) / noise(x)) ** 2) / 2) / (noise(x) * np.sqrt(2 * np.pi))
        logliks.append(np.log(p.sum()))
        p = p / p.sum() @ moves
    return np.array(logliks)


# The paper's radar, at 1,000 pulses a second. The two returns have nearly the same mean and spread.
PULSE = 0.001
SHIP = {"name": "ship", "drift": "-50*x", "diffusion": 5, "observe": "exp(x)", "noise": 0.3}
CHAFF = {
    "name": "chaff",
    "drift": ["-50*x1", "-50*x2"],
    "diffusion": [9, 9],
    "observe": "hypot(x1, x2)",
    "noise": 0.3,
}


def radar_returns(target, count, seed, paths=1):
    """Shaped (paths, count)."""
    random = np.random.default_rng(seed)
    if target == "ship":
        clean = np.exp(Linear(-50, 5, 1, 1, PULSE).states(count, random, paths)[..., 0])
    else:
        states = Linear(-50 * np.eye(2), 9, [1, 0], 1, PULSE).states(count, random, paths)
        clean = np.linalg.norm(states, axis=2)
    return clean + 0.3 * random.standard_normal(clean.shape)
