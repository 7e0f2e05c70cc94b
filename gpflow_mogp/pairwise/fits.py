"""What a `PairwiseGPR` has learned, in plain arrays."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from .._types import Array
from .covariance import PairPoint


def pair_key(a: int, b: int) -> tuple[int, int]:
    """Return the key of the unordered pair of two outputs."""
    return (a, b) if a < b else (b, a)


@dataclass(frozen=True)
class OutputFit:
    """The independent fit of one standardised output."""

    point: Array
    """The logarithm of `[weight, noise variance, smoothing lengthscales]`."""
    loss: float
    converged: bool
    smoothness: float = math.inf
    """Matérn's ν; infinite for the squared exponential."""
    deviations: Array | None = None
    """Rows of one standard deviation along each principal axis of the point's uncertainty."""


@dataclass(frozen=True)
class PairFit:
    """The fit of one pair of standardised outputs."""

    point: Array | None
    """A flat `PairPoint`; None if the pair is unlinked, and so uses the independent fits."""
    loss: float
    """The negative log likelihood plus the penalty."""
    strength: float
    """The penalty's strength; infinite if cross-validation preferred no link."""
    converged: bool = True
    failure: str | None = None
    """Why the pair could not be fitted."""
    smoothness: Array | None = None
    """ν of the two private latents and of the shared one; None stands for infinity."""
    deviations: Array | None = None
    """As in `OutputFit`."""
    gain: float = 0.0
    """What the link adds to the log likelihood."""

    @property
    def sharing(self) -> float:
        """ξ₀, which is exactly 0 for an unlinked pair."""
        return 0.0 if self.point is None else math.exp(PairPoint.of(self.point).log_sharing)


@dataclass
class PairwiseFits:
    """The standardisation and the fits so far."""

    centres: Array
    scales: Array
    outputs: dict[int, OutputFit] = field(default_factory=dict)
    pairs: dict[tuple[int, int], PairFit] = field(default_factory=dict)
    """By `(i, j)` with `i < j`."""
    options: tuple[object, ...] = ()
    """The penalty, strength, gamma, num_inducing and smoothness under which they were made."""
    stale: bool = False
    """Whether the data were replaced after these fits, so that training starts afresh."""

    def matrix(self, value: Callable[[PairFit], float]) -> Array:
        """Return a value of each pair as `[P, P]`, with NaN where no pair was fitted."""
        matrix = np.full((len(self.scales),) * 2, np.nan)
        for (i, j), fit in self.pairs.items():
            matrix[i, j] = matrix[j, i] = value(fit)
        return matrix

    def to_text(self) -> str:
        """Return the fits of the outputs and of the pairs as JSON, which keeps every digit."""
        outputs = [(p, asdict(fit)) for p, fit in self.outputs.items()]
        pairs = [(key, asdict(fit)) for key, fit in self.pairs.items()]
        return json.dumps([outputs, pairs], default=lambda array: array.tolist())

    def update_from_text(self, text: str) -> None:
        """Take the fits that `to_text` returned."""

        def with_arrays(fields: dict[str, Any]) -> dict[str, Any]:
            return {k: np.array(v) if isinstance(v, list) else v for k, v in fields.items()}

        outputs, pairs = json.loads(text, object_hook=with_arrays)
        self.outputs |= {p: OutputFit(**fields) for p, fields in outputs}
        self.pairs |= {(i, j): PairFit(**fields) for (i, j), fields in pairs}

    def forget_unconverged(self) -> None:
        """Drop the fits that reached `max_iter`, and the pairs that were built on them."""
        self.outputs = {p: fit for p, fit in self.outputs.items() if fit.converged}
        self.pairs = {
            key: fit
            for key, fit in self.pairs.items()
            if fit.converged and all(p in self.outputs for p in key)
        }
