"""Tries a wide table of like columns with each column as a unit, against the default mixture."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..._types import Array
from ...calibration.holdout import NUM_FOLDS
from ...calibration.validation import Hidden
from ...numerics.family import Values
from ...numerics.grid import by_label
from ...panels.fitting import PanelFitter, Scored, Trained
from ...panels.kinds import by_level, likeliest
from ...tables.cells import Cells
from ...tables.schema import Schema
from ...tables.transforms import LEAST_CONSTANT
from ..default import Options, predict_unseen
from ..scaling import Scaling
from ..screening import ValueOptions, output_scales
from ..settings import Settings, engine_options
from ..structure import find_rules
from .fitted import UnitFit
from .fitting import fields_of, make_fitter, unit_scales

_LEAST_COLUMNS = 8
# With more values per column than this, in all or per other column, the mixture can learn how each
# two of them relate, and a second fit would only take time.
_MOST_VALUES, _VALUES_PER_COLUMN = 400, 6
_LIKE_SIZES = 4.0  # the ratio of the quartiles of the columns' deviations
_FOR_TWO_KINDS = 0.1  # in log error; less is mostly chance, and leaves intervals too narrow
# Each fold costs the mixture a fit, since two at once would starve it of rows. So many are compared
# at most, and no more than hold the ends of so many columns.
_COMPARED_FOLDS, _COMPARED_ENDS = 3, 30


def _may_be_units(settings: Settings, cells: Cells, options: ValueOptions) -> bool:
    plain = isinstance(settings.kernel, str) and settings.kernel == "auto"
    plain = plain and settings.inference == "auto" and settings.num_inducing is None
    if not plain or cells.x.shape[1] > 1 or len(set(options.transforms)) > 1:
        return False
    columns = [cells.y[own] for _, own in by_label(cells.output)]
    sizes = [y.std() for y in columns if np.ptp(y)]
    if len(sizes) < _LEAST_COLUMNS or options.transforms[0] == "degrees":
        return False
    low, high = np.quantile(sizes, [0.25, 0.75])
    most = min(_MOST_VALUES, _VALUES_PER_COLUMN * len(sizes))
    return bool(high < _LIKE_SIZES * low and np.median(list(map(len, columns))) <= most)


def _alike(scaling: Scaling, cells: Cells, options: ValueOptions) -> Scaling:
    """Return the scaling in which all columns have one transform and scale, but constant ones."""
    counts = np.bincount(cells.output, minlength=len(scaling.outputs))
    modelled = scaling.varies | ((counts > 0) & (counts < LEAST_CONSTANT))
    cells = cells.take(modelled[cells.output])
    pooled = replace(cells, x=np.column_stack([cells.x, cells.output]), output=0 * cells.output)
    open_ended = options.take(np.zeros(1, int))._replace(bounds=np.full((1, 2), np.nan))
    (common,) = unit_scales(pooled, open_ended)
    outputs = [
        replace(
            common,
            bounds=own.bounds,
            stops_at_zero=common.stops_at_zero
            and own.limits[0] in (0, -np.inf)
            and own.bounds[1] > 0,
        )
        if is_modelled
        else own
        for own, is_modelled in zip(scaling.outputs, modelled, strict=True)
    ]
    return replace(scaling, outputs=outputs)


class _Trial(NamedTuple):
    """How the columns did as units of some kinds."""

    fitter: PanelFitter
    kinds: Array
    scored: Scored
    errors: Array
    """Of the hidden cells, in the user's units."""

    @classmethod
    def of(cls, fitter: PanelFitter, kinds: Array, scaling: Scaling) -> "_Trial":
        fitter = fitter.of_kinds(kinds)
        if (hidden := (scored := fitter.score()).hidden) is None:
            return cls(fitter, kinds, scored, np.zeros(0))
        column = hidden.x[:, -1].astype(int)
        guess, truth = (scaling.to_user(column, own) for own in (hidden.mean, hidden.y))
        return cls(fitter, kinds, scored, guess - truth)

    def beats(self, errors: Array, share_of_ends: float, margin: float = 0.0) -> bool:
        """Whether it is better than other errors of its first cells: at the ends, and on the whole.

        The score is the mean of the columns' root mean squares, which no one column rules.
        """
        column, logs = cast(Hidden, self.scored.hidden).x[:, -1], np.zeros(2)
        for side, cells in enumerate([self.scored.ends, ~self.scored.ends]):
            cells = np.flatnonzero(cells[: len(errors)] & ~np.isnan(errors))
            _, label, counts = np.unique(column[cells], return_inverse=True, return_counts=True)
            ours, theirs = (
                np.sqrt(np.bincount(label, own[cells] ** 2) / counts).sum() + 1e-300
                for own in (self.errors, errors)
            )
            logs[side] = np.log(ours / theirs)
        return bool(logs[0] < 0 and logs @ [share_of_ends, 1 - share_of_ends] < -margin)

    def finished(self, values: Values) -> tuple[tuple[Scored, Trained], Array]:
        """Return the final fit, and the kinds once the ends have had their say in them."""
        trained = self.fitter.finish(self.scored)
        kinds = likeliest(trained, values, self.kinds) if self.kinds.any() else None
        if kinds is None or np.array_equal(kinds, self.kinds):
            return (self.scored, trained), self.kinds
        return (
            self.scored,
            self.fitter.of_kinds(kinds).finish(self.scored._replace(last=None)),
        ), kinds


def _two_kinds(fitter: PanelFitter, values: Values, width: int) -> Array | None:
    """Return kinds that have not seen the ends that may be hidden, if the columns are enough."""
    early = values.take(~np.isin(np.arange(len(values.y)), fitter.rows[fitter.ends]))
    if (first := by_level(early, width)) is None:
        return None
    return likeliest(fitter.of_kinds(first).without(fitter.ends), early, first)


def _share_of_ends(cells: Cells) -> float:
    """Return that among the gaps; or one, since a table without any is there to be continued."""
    times, row = np.unique(cells.x[:, 0], return_inverse=True)
    rows = [np.unique(row[own]) for _, own in by_label(cells.output)]
    gaps = sum(len(times) - len(own) for own in rows)
    return sum(len(times) - 1 - np.ptp(own) for own in rows) / gaps if gaps else 1.0


def fit_as_units(
    settings: Settings,
    schema: Schema,
    cells: Cells,
    options: ValueOptions,
    rng: np.random.Generator,
) -> UnitFit | None:
    """Return the fit if it is the better on hidden ends, and no worse for the table's own gaps."""
    if not _may_be_units(settings, cells, options):
        return None
    scaling = Scaling.of(cells, output_scales(cells, options.transforms, options.bounds))
    alike = _alike(scaling, cells, options)
    used, width = cells.take(alike.varies[cells.output]), len(alike.outputs)
    (x, output, y, noise), share = alike.problem(cells).values, _share_of_ends(used)
    values = Values(np.column_stack([x, output]), 0 * output, y, noise)
    # The mixture's fit is the same whether or not this is tried.
    with engine_options(settings, copy.deepcopy(rng)) as effort:
        fitter = make_fitter(schema, alike, values, np.zeros(0, int), effort)
        if not len((best := _Trial.of(fitter, np.zeros(width, int), alike)).errors):
            return None
        if (kinds := _two_kinds(fitter, values, width)) is not None:
            other = _Trial.of(fitter, kinds, alike)
            best = other if other.beats(best.errors, 0.5, _FOR_TWO_KINDS) else best
        count = min(-(-_COMPARED_ENDS * NUM_FOLDS // width), _COMPARED_FOLDS)
        folds = [fitter.rows[fold] for fold in best.scored.folds[:count]]
        theirs = [_by_mixture(scaling, used, fold, fitter.frequencies, effort) for fold in folds]
        if not best.beats(np.concatenate(theirs), share):
            return None
        found = fields_of(settings, schema, alike, cells, *best.finished(values))
    return UnitFit(**found, rules=find_rules(schema, alike, cells, found["model"], None))


def _by_mixture(
    scaling: Scaling, cells: Cells, fold: Array, frequencies: Sequence[float], options: Options
) -> Array:
    """Return its errors at the places in a fold, and NaN where it has no model."""
    modelled, means = scaling.varies[cells.output], np.full(len(cells), np.nan)
    hidden, values = np.isin(np.arange(len(cells)), fold), scaling.problem(cells).values
    means[hidden & modelled] = predict_unseen(values, hidden[modelled], frequencies, options)
    return np.asarray(scaling.to_user(cells.output[fold], means[fold]) - cells.y[fold])
