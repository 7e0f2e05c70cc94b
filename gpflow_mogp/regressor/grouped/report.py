"""What a summary says of units: their hidden ends, their variances, and their responses."""

from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ...numerics.grid import by_label
from ...panels.features import Record
from ...panels.model import of_nobody
from ...tables.cells import Cells
from .driven import DrivenGroups
from .fitted import GroupedFit, UnitFit
from .model import hierarchies, in_units, kinds_of

_MOST_UNITS, _MOST_TIMES, _MOST_CELLS = 300, 12, 20_000  # that shares are averaged over
_DRAWS = 8
_MEMORY_SHARE = 1 - np.exp(-1)
_LEAST_SHARE = 0.002  # of the variance, for a response to have a memory worth naming
_PULSE_MEMORIES = 4  # of the longest, for which the answer to a pulse is followed


def with_ends(middles: pd.DataFrame, ends: pd.DataFrame) -> pd.DataFrame:
    """Return the scores of all hidden cells, and beside them those of the ends."""
    table, total = middles.copy(), middles["hidden"] + ends["hidden"]
    for name, power in (("error", 2), ("interpolation_error", 2), ("coverage", 1)):
        sums = sum((own[name] ** power).fillna(0) * own["hidden"] for own in (middles, ends))
        table[name] = (sums / total.where(total > 0)) ** (1 / power)
    return pd.concat([table.assign(hidden=total), ends.add_prefix("end_")], axis=1)


def _modelled(fitted: UnitFit) -> Cells:
    varies = fitted.scaling.varies
    return fitted.cells.take(varies[fitted.cells.output] | ~varies.any())


def _some_cells(fitted: UnitFit) -> tuple[Array, Array]:
    cells = _modelled(fitted)
    cells = cells.take(np.random.default_rng(0).permutation(len(cells))[:_MOST_CELLS])
    return cells.x, cells.output


def own_covariances(fitted: UnitFit) -> Array:
    """Return `[2, P, P]`: that of the units' averages over their times, and that of the rest.

    They are of posterior draws. The prior overstates the first where units part along straight
    lines, since a shape of long reach cannot have a slope without a level.
    """
    rng, kinds, cells = np.random.default_rng(0), kinds_of(fitted.model), _modelled(fitted)
    labels, rows = in_units(cells.x, cells.output, kinds)[0][:, 1].astype(int), []
    some = np.flatnonzero(np.isin(labels, rng.permutation(np.unique(labels))[:_MOST_UNITS]))
    for _, own in by_label(labels[some]):
        own = some[own[np.unique(cells.x[some[own], 0], return_index=True)[1]]]
        rows.append(own[:: -(-len(own) // _MOST_TIMES)])
    unit, cells = (
        np.repeat(range(len(rows)), list(map(len, rows))),
        cells.take(np.concatenate(rows)),
    )
    x, kind = in_units(
        fitted.scaling.rows(cells.x, cells.output)[:, :-1].astype(float), cells.output, kinds
    )
    width, posterior = fitted.model.kernel.kernel.num_outputs, fitted.predictor.posterior
    output = np.tile(np.arange(width), (len(x), 1)) if kinds is None else kind[:, None]
    at = np.repeat(x, output.shape[1], axis=0), output.ravel()
    own = posterior.means(*at) - posterior.means(of_nobody(at[0]), at[1])
    drawn = (own[:, None] + posterior.deviations(*at, _DRAWS, rng)).reshape(len(x), -1, _DRAWS)
    found = np.zeros((2, width, width))
    for _, own in by_label(output[:, 0]):
        _, label, counts = np.unique(unit[own], return_inverse=True, return_counts=True)
        levels = np.add.reduceat(drawn[own], np.cumsum(counts) - counts) / counts[:, None, None]
        for to, part in zip(
            found, (levels - levels.mean(0), drawn[own] - levels[label]), strict=True
        ):
            to[np.ix_(output[own[0]], output[own[0]])] = (
                np.einsum("nis,njs->ij", part, part) / part[:, 0].size
            )
    return found


def _by_output(output: Array, values: Array, width: int) -> Array:
    found = np.zeros(width)
    for p, own in by_label(output):
        found[p] = values[own].var()
    return found


def _variances(fitted: UnitFit, noise: Array) -> pd.DataFrame:
    """Return those of the parts of each of the model's outputs, or of each kind of column."""
    kinds = kinds_of(fitted.model)
    x, output = in_units(*fitted.scaling.places(*_some_cells(fitted)), kinds)
    between, within = np.einsum("kii->ki", own_covariances(fitted))
    one_each = slice(None) if kinds is None else np.unique(kinds, return_index=True)[1]
    noise, means = noise[one_each], fitted.predictor.posterior.means
    whole = means(x := of_nobody(x), output)
    x[:, 1:-1] = x[:, 1:-1].mean(axis=0)
    curve = means(x, output)
    parts = {"shared": curve} | ({"drivers": whole - curve} if x.shape[1] > 2 else {})
    found = {name: _by_output(output, own, len(noise)) for name, own in parts.items()}
    white = noise - np.asarray(fitted.model.likelihood.variance)[one_each]
    return pd.DataFrame(
        found | {"between": between, "within": (within - white).clip(0), "noise": noise}
    )


def of_units(fitted: UnitFit, noise: Array) -> dict[str, Any]:
    """Return a summary's fields about units, given the noise of each of the model's outputs."""
    variances, names = _variances(fitted, noise), fitted.schema.output_names
    total = variances.sum(axis=1)
    shares = variances.div(total, axis=0)
    shared = hierarchies(fitted.model.kernel)[0][1].shared
    if not isinstance(fitted, GroupedFit):
        return {
            "variance": shares.rename_axis("kind"),
            "units": int(fitted.scaling.varies.sum()),
            "shocks": "white" in shared.kinds,
        }
    shares = shares[: len(names)].set_axis(pd.Index(names, tupleize_cols=False))
    found = {"variance": shares[fitted.scaling.varies], "shocks": "white" in shared.kinds}
    found["units"] = len(np.unique(fitted.cells.x[:, 1]))
    return found | (
        {"responses": _responses(fitted, total.to_numpy())}
        if isinstance(fitted, DrivenGroups)
        else {}
    )


def _responses(fitted: DrivenGroups, total: Array) -> pd.DataFrame:
    """Return the share and the memory for each output and driver."""
    readings, names, (x, output) = fitted.readings, fitted.schema.output_names, _some_cells(fitted)
    features, weights = readings.features, fitted.predictor.posterior.effects(len(total))
    values = features(readings.filled, x)
    owners = [block.drivers for block in features.layout()]
    found = np.zeros((len(total), len(features.drivers), 2))
    for d, channels in enumerate(features.drivers):
        # Two drivers halve what their product does.
        part = np.array([(d in own) / len(own) for own in owners])[features.block_numbers]
        response = np.sum(values * part * weights[:, output].T, axis=1)
        found[:, d, 0] = _by_output(output, response, len(total)) / total
        changing = channels[~features.constant[channels]]
        memories = _memories(fitted, changing[0], weights) if len(changing) else np.nan
        found[:, d, 1] = np.where(found[:, d, 0] > _LEAST_SHARE, memories, np.nan)
    outputs = np.flatnonzero(~fitted.given_outputs)
    rows = [(names[p], name) for p in outputs for name in fitted.columns.names]
    index = pd.MultiIndex.from_tuples(rows, names=["output", "driver"])
    return pd.DataFrame(found[outputs].reshape(-1, 2), index, ["share", "memory"])


def _memories(fitted: DrivenGroups, channel: int, weights: Array) -> Array:
    """Return the time `[P]` in which 63% of the answer to a pulse has come."""
    features = fitted.readings.features
    count = int(_PULSE_MEMORIES * features.memories[-1] / features.step) + 1
    x = np.column_stack(
        [features.centres[-1] + features.step * np.arange(-1, count), np.zeros(count + 1)]
    )
    ends = []
    for sign in (-1, 1):
        values = np.tile(features.centres[:-1, None], len(x))
        values[channel, 1] += sign * features.scales[channel]
        ends.append(features([Record(x, own) for own in values], x[1:]) @ weights)
    come = np.cumsum(np.abs(ends[1] - ends[0]), axis=0)
    return np.asarray(features.step * np.argmax(come >= _MEMORY_SHARE * come[-1], axis=0))
