"""Readers of the outside data that the Kalman filter is measured on."""

import re

import numpy as np

from sigstream_pipelines.kalman import KalmanFilter, Model

NIST = ("Filip", "Longley", "Pontius", "Wampler1", "Wampler4")
GPX = "tracks/cerknicko-jezero.gpx"


def columns(path):
    """A CSV file's numeric columns, by name."""
    lines = path.read_text().replace('"', "").splitlines()
    return np.genfromtxt(lines, delimiter=",", names=True)


def nile(data):
    return columns(data / "kalman/nile.csv")["volume"].copy()


def walk(data):
    """The fixes of a GPS track, and their times."""
    pattern = r'<trkpt lat="(.*?)" lon="(.*?)">.*?<time>(.*?)Z</time>'
    points = np.array(re.findall(pattern, (data / GPX).read_text(), re.DOTALL))
    return points[:, :2].astype(float), points[:, 2].astype("datetime64[s]").astype(float)


def regression(data, name):
    """One of NIST's problems: the matrix, the observations and the certified coefficients."""
    lines = (data / f"nist/{name}.dat").read_text().splitlines()
    certified = np.array([float(line.split()[1]) for line in lines if re.match(r"\s+B\d+ ", line)])
    table = np.loadtxt(lines[60:])
    if table.shape[1] > 2:
        return np.column_stack([np.ones(len(table)), table[:, 1:]]), table[:, 0], certified
    return table[:, 1:] ** np.arange(len(certified)), table[:, 0], certified


def by_filter(A, b):
    model = Model(np.eye(A.shape[1]), A[0], 0, 1)
    return KalmanFilter(model).filter(b, H=A[:, np.newaxis]).x[-1]


def by_numpy(A, b):
    Q, R = np.linalg.qr(A)
    return np.linalg.solve(R, Q.T @ b)


def digits(found, certified):
    return -np.log10(np.abs(found / certified - 1).max())


def ill_conditioned(d):
    """Two precise measurements of nearly the same sum, with the samples to give it."""
    model = Model(np.eye(3), [[1, 1, 1], [1, 1, 1 + d]], 0, d * d, P0=1)
    return model, np.array([[6.0, 6.0 + 3 * d]])


def ordinary_update(model, y, dtype):
    """The mean and the variances from the usual formulas, worked in `dtype`."""
    P, H, R = (matrix.astype(dtype) for matrix in (model.P0, model.H, model.R))
    S = H @ P @ H.T + R
    with np.errstate(all="ignore"):
        inverse = np.array([[S[1, 1], -S[0, 1]], [-S[1, 0], S[0, 0]]])
        gain = P @ H.T @ inverse / (S[0, 0] * S[1, 1] - S[0, 1] * S[1, 0])
        return gain @ y[0].astype(dtype), np.diag(P - gain @ H @ P)
