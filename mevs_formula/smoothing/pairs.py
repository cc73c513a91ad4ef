"""A score on the pairs of a node and a row, where each node's polynomial is added to the row's level."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, chunks
from ..scores.base import Score
from ..scores.conditional import LogisticConditional
from ..scores.system import CHUNK
from .kernel import Windows


class Batch(NamedTuple):
    """A run of nodes, and their pairs."""

    nodes: slice
    pairs: slice
    #: For each node: how many pairs it has, and where in the batch they begin.
    sizes: Array
    starts: Array
    #: The row of each pair, and the score of those rows.
    rows: Array
    score: Score


def batches_of(windows: Windows, score: Score) -> list[Batch]:
    """Batches small enough to stay in the processor's cache, or one if the score costs more in parts."""
    count = len(windows.starts) - 1
    nodes_in_batch = count
    if score.separable:
        nodes_in_batch = 2 * CHUNK * count // windows.starts[-1]
    batches = []
    for nodes in chunks(count, nodes_in_batch):
        edges = windows.starts[nodes.start : nodes.stop + 1]
        pairs = slice(edges[0], edges[-1])
        rows = windows.row[pairs]
        batches.append(Batch(nodes, pairs, np.diff(edges), edges[:-1] - edges[0], rows, score.take(rows)))
    return batches


class OnPairs(ABC):
    """u_0 on a batch's pairs, as a function of the ``shift`` (pairs,) that is added to their level c_0."""

    @abstractmethod
    def linearise_level(self, batch: Batch, shift: Array) -> tuple[Array, Array]:
        """u_0 and minus its derivative in c_0, both (pairs,)."""

    @abstractmethod
    def linearise(self, batch: Batch, shift: Array) -> tuple[Array, Array]:
        """u_0 (pairs,), and minus its derivative in c, (K, pairs)."""


class _AnyScore(OnPairs):
    """The score itself, evaluated for every pair."""

    def __init__(self, c: Array) -> None:
        self.c = c

    def _shifted(self, batch: Batch, shift: Array) -> Array:
        c = self.c.take(batch.rows, axis=1)
        c[0] += shift
        return c

    def linearise_level(self, batch: Batch, shift: Array) -> tuple[Array, Array]:
        return batch.score.linearise_level(self._shifted(batch, shift))

    def linearise(self, batch: Batch, shift: Array) -> tuple[Array, Array]:
        values, local_information = batch.score.linearise(self._shifted(batch, shift))
        return values[0], local_information[0]


class _Logistic(OnPairs):
    """The conditional score of a 0/1 response. A shift only adds to its log odds, so those are found once a row."""

    def __init__(self, score: LogisticConditional, c: Array) -> None:
        eta, self.covariance, variance = score.parts(c)
        self.score = score
        self.log_odds_against = (0.5 - score.y) * variance - eta

    def linearise_level(self, batch: Batch, shift: Array) -> tuple[Array, Array]:
        assert isinstance(batch.score, LogisticConditional)
        mu = 1 / (1 + np.exp(self.log_odds_against[batch.rows] - shift))
        return batch.score.y - mu, mu * (1 - mu)

    def linearise(self, batch: Batch, shift: Array) -> tuple[Array, Array]:
        values, of_level = self.linearise_level(batch, shift)
        return values, of_level * self._gradient.take(batch.rows, axis=1)

    @cached_property
    def _gradient(self) -> Array:
        """The derivative of each row's log odds in c, (K, n)."""
        return self.score.h + (2 * self.score.y - 1) * self.covariance


def on_pairs(score: Score, c: Array) -> OnPairs:
    """The rows' ``score``, about their local coefficients ``c`` (K, n) without the curves."""
    if isinstance(score, LogisticConditional):
        return _Logistic(score, c)
    return _AnyScore(c)
