"""One sample's measurements, y = H·x + d + v with v ~ N(0, R), in the form that the kernels read.

A sensor is an array (2, m, n + m + 2). With R = G·D·Gᵀ:

    sensor[GIVEN]    = [H | d | R | 0]
    sensor[WHITENED] = [G⁻¹H | G⁻¹ | 0 | D]       for a sample with nothing missing
"""

import math

import numpy as np

from sigstream_hardware.jit.kernels import boolean, inlined, inner, int64, kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.kalman.kernels.equations import decorrelate
from sigstream_pipelines.kalman.kernels.layout import Batch

GIVEN, WHITENED = 0, 1
VAGUEST = 1e50  # A stated standard deviation is cut to this, so that products stay in range.


def pack_sensors(H: Floats, R: Floats, offset: Floats) -> Floats:
    """One sensor, or one for each sample if any of the three is a stack."""
    m, n = H.shape[-2:]
    count = np.broadcast_shapes(H.shape[:-2], R.shape[:-2], offset.shape[:-1], (1,))
    sensors = np.zeros((*count, 2, m, n + m + 2))
    given, whitened = sensors[:, GIVEN], sensors[:, WHITENED]
    given[..., :n], given[..., n], given[..., n + 1 : -1] = H, offset, R
    whitened[..., :n], whitened[..., n : n + m] = H, np.eye(m)
    _whiten_all(np.broadcast_to(R, (*count, m, m)).copy(), sensors)
    return sensors


@kernel(_nrt=False)
def _whiten_all(noises: Floats, sensors: Floats) -> None:
    for k in range(len(sensors)):
        decorrelate(noises[k], sensors[k, WHITENED], noises.shape[1], boolean(False))


@inner
def equations_of(
    sensor: Floats, y: Floats, stated: float, anchor: Floats, rows: Floats, noise: Floats
) -> int:
    """Write the measurements that are present as independent equations in x − anchor: how many.

    A positive `stated` variance replaces those in R, which must then be diagonal.
    """
    n, m, count = rows.shape[1] - 2, len(y), int64(0)
    given, whitened = sensor[GIVEN], sensor[WHITENED]
    for i in range(m):
        if math.isnan(y[i]):
            continue
        error = y[i] - given[i, n]
        for j in range(n):
            rows[count, j] = given[i, j]
            error -= given[i, j] * anchor[j]
        rows[count, n], column = error, 0
        for j in range(m):
            if not math.isnan(y[j]):
                noise[count, column] = given[i, n + 1 + j]
                column += 1
        count += 1
    if count < m:
        decorrelate(noise, rows, count, boolean(False))
    else:
        for i in range(m - 1, -1, -1):
            for j in range(n):
                rows[i, j] = whitened[i, j]
            for j in range(i):
                rows[i, n] += whitened[i, n + j] * rows[j, n]
            rows[i, n + 1] = whitened[i, -1]
    if stated > 0.0:
        for i in range(count):
            rows[i, n + 1] = stated
    return int(count)


@inlined
def stated_variance(batch: Batch, k: int) -> float:
    """What a sample says of its own noise, or 0 if it says nothing of use."""
    std = batch.stated[k] if len(batch.stated) else 0.0
    return float(min(std, VAGUEST) ** 2) if std > 0.0 else 0.0
