"""What turns one stream's samples into log-likelihood ratios: two filters, or a network."""

from typing import NamedTuple, Protocol

import numpy as np

from sigstream_pipelines.block import Floats
from sigstream_pipelines.detection.zakai.filter import ZakaiFilter
from sigstream_pipelines.detection.zakai.model import Model
from sigstream_pipelines.stage import State


class Evidence(NamedTuple):
    """A row a sample. `edge` has a column for h1 and one for h2; `mean` has their states."""

    llr: Floats
    edge: Floats
    mean: Floats


class Witness(Protocol):
    def weigh(self, samples: Floats) -> Evidence: ...

    def save(self) -> State: ...

    def restore(self, state: State) -> None: ...


class FilterPair:
    """The optimal detector. Its filters run on through decisions, as the hidden state does."""

    def __init__(self, models: tuple[Model, ...], mean: bool) -> None:
        self._h1, self._h2 = map(ZakaiFilter._of, models)
        self._hidden = [model.equations.hidden and mean for model in models]

    def weigh(self, samples: Floats) -> Evidence:
        h1 = self._h1.process(samples, mean=self._hidden[0])
        h2 = self._h2.process(samples, mean=self._hidden[1])
        edge = np.empty((len(samples), 2))
        edge[:, 0], edge[:, 1] = h1.edge, h2.edge
        return Evidence(h1.loglik - h2.loglik, edge, np.concatenate((h1.mean, h2.mean), axis=1))

    def save(self) -> State:
        return {"h1": self._h1.save(), "h2": self._h2.save()}

    def restore(self, state: State) -> None:
        self._h1.restore(state["h1"])
        self._h2.restore(state["h2"])
