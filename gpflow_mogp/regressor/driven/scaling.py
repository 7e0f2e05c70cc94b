"""A scaling that takes the outputs' responses away, so that any model can be fitted to the rest."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..._types import Array
from ...engines.statespace.filter import Filter
from ...kernels.shape_mixture import is_default_kernel
from ...mean_functions import baseline_of
from ...models.memo import Memo
from ...numerics.family import Family, Values
from ...numerics.grid import by_label
from ...numerics.threads import serial_blas
from ...responses.causes import Causes
from ...responses.remainder import Remainder
from ...responses.response import Response, Series, row_squares
from ...responses.twins import completed
from ...tables.cells import Cells
from ..inference import Model
from ..latest import Errors
from ..scaling import Problem, Scaling


@dataclass(frozen=True)
class Responses:
    """The response of each output that has one, to the same causes."""

    causes: Causes
    of: dict[int, Response]
    twins: list[list[int]]
    """Those outputs, in groups that move as one."""

    @cached_property
    def _kept(self) -> dict[int, tuple[Memo, Memo]]:
        return {p: (Memo(), Memo()) for p in self.of}

    def each(self, output: Array) -> Iterator[tuple[int, Response, Array]]:
        """Yield the outputs that respond, with their places."""
        return ((p, self.of[p], own) for p, own in by_label(output) if p in self.of)

    def reweighted(self, responses: dict[int, Response]) -> "Responses":
        """Return them with other weights, which changes nothing of the noise."""
        other = replace(self, of=responses)
        vars(other)["_kept"] = {p: (Memo(), noise) for p, (_, noise) in self._kept.items()}
        return other

    def on_values(self, p: int, time: Array) -> tuple[Array, Array]:
        """Return an output's response `[N]`, and the variance that it adds to its values' noise."""
        response, causes, (of_mean, of_noise) = self.of[p], self.causes, self._kept[p]

        def noise() -> Array:
            doubt = row_squares(response.gap_errors(causes, time))
            return np.asarray(response.grown_noise(causes, time) + doubt)

        with serial_blas():
            mean = of_mean.get(lambda: response.at(causes, time), (), [time])
            return mean, of_noise.get(noise, (), [time])


@dataclass(frozen=True)
class DrivenScaling(Scaling):
    """The outputs' centres and scales are those of what their responses leave."""

    responses: Responses = field(kw_only=True)

    def problem(self, cells: Cells) -> Problem:
        """Return what the model sees of observed cells."""
        problem, time = super().problem(cells), self._times(cells)
        offset, noise = np.zeros((2, len(problem)))
        for p, _, own in self.responses.each(problem.index):
            response, variance = self.responses.on_values(p, time[own])
            scale = self.outputs[p].scale
            offset[own], noise[own] = response / scale, variance / scale**2
        noise += problem.values.noise
        Y = (problem.Y - offset[:, None]).astype(problem.Y.dtype)
        problem = replace(
            problem, Y=Y, known_variance=noise if noise.any() else None, offset=offset
        )
        return replace(problem, without=partial(self._without, cells, problem))

    def _times(self, cells: Cells) -> Array:
        """Return the user's time of each row of the problem, but for the cosines at its end."""
        return np.asarray(cells.x[self.varies[cells.output], 0])

    def _series(self, time: Array, values: Values, kept: Array) -> dict[int, tuple[Series, Series]]:
        """Return each responding output's kept values in its own units, and those completed."""
        rows = dict(by_label(values.output))
        found: dict[int, tuple[Series, Series]] = {}
        for group in self.responses.twins:
            series = []
            for p in group:
                own, scale = rows.get(p, np.zeros(0, int)), self.outputs[p].scale
                own = own[kept[own]][np.argsort(time[own[kept[own]]], kind="stable")]
                series.append(
                    Series(time[own], scale * values.y[own], scale**2 * values.noise[own])
                )
            found.update(zip(group, zip(series, completed(series), strict=True), strict=True))
        return found

    def _without(self, cells: Cells, problem: Problem, kept: Array) -> Array:
        found, causes, time = np.zeros((2, len(problem))), self.responses.causes, self._times(cells)
        series = self._series(
            time, problem.values._replace(y=problem.values.y + problem.offset), kept
        )
        for p, response, own in self.responses.each(problem.index):
            (seen, whole), scale = series[p], self.outputs[p].scale
            other, own = response.given(causes, whole)[0], own[np.argsort(time[own], kind="stable")]
            answers = other.at(causes, time[own], np.column_stack([other.weights, other.root]))
            hidden, errors = own[~kept[own]], answers[~kept[own], 1:]
            errors -= other.remainder.smoothed(
                seen.time, answers[kept[own], 1:], seen.known, time[hidden]
            )
            found[0, own] = answers[:, 0] / scale - np.asarray(problem.offset)[own]
            found[1, hidden] = (row_squares(errors) + other.beyond(causes, time[hidden])) / scale**2
        return found

    def settled(self, cells: Cells, model: Model) -> "DrivenScaling":
        """Return it with the weights' posterior, given the cells and the rest of their model."""
        problem, responses = self.problem(cells), dict(self.responses.of)
        means = model.mean_function.c.numpy().astype(float)[problem.index]
        values = problem.values._replace(y=problem.values.y + problem.offset - means)
        series = self._series(
            self._times(cells), baseline_of(model).removed(values), np.ones(len(problem), bool)
        )
        with serial_blas():
            for p, response, _ in self.responses.each(cells.output):
                response = replace(
                    response, remainder=self._remainder(model, p) or response.remainder
                )
                responses[p] = response.given(self.responses.causes, series[p][1])[0]
        return replace(self, responses=self.responses.reweighted(responses))

    def _remainder(self, model: Model, p: int) -> Remainder | None:
        """Return what a mixture says of one output alone, in the units of its response."""
        if not is_default_kernel(model.kernel):
            return None
        outputs, family = next(group for group in model.kernel.families() if p in group[0])
        own, variance = np.flatnonzero(outputs == p), self.outputs[p].scale ** 2
        alone: Family = replace(
            family, matrices=variance * family.matrices[:, own][:, :, own].real + 0j
        )
        noise = variance * float(model.likelihood.variance.numpy()[p])
        return Remainder(alone.in_units_of(1 / self.input_scale[0]), noise)


@dataclass(frozen=True)
class Doubt:
    """What the responses add to a prediction's variance, in the model's units.

    Values nearby show an error of the response, and the remainder makes up for it there. So each
    error counts less what the output's remainder, smoothed alone, would take from it.

    :param asked: the causes to predict under.
    :param remainders: filters that stand for the cells, if only later times are asked about.
    """

    scaling: DrivenScaling
    cells: Cells
    asked: Causes
    remainders: dict[int, Filter] | None = None

    def _seen(self, p: int) -> tuple[Array, Array]:
        """Return the times of an output's values, and their known variances."""
        own, scale = self.cells.take(self.cells.output == p), self.scaling.outputs[p]
        bars = own.y_std * scale.slope(own.y) * scale.scale
        return own.x[:, 0], bars**2 + self.scaling.responses.on_values(p, own.x[:, 0])[1]

    def _columns(self, p: int, time: Array) -> Array:
        """Return the errors `[N, R]` as they are, with a column for each draw of any gaps."""
        response = self.scaling.responses.of[p]
        gaps = response.gap_errors(self.asked, time)
        gaps = gaps if gaps.shape[1] else np.zeros((len(time), self.asked.draws.shape[1]))
        return np.hstack([response.weight_errors(self.asked, time), gaps])

    def at_values(self, p: int) -> Errors:
        """Return what an output's filter among the `remainders` is to be given."""
        (time, known), noise = self._seen(p), self.scaling.responses.of[p].remainder.noise
        return Errors(time - self.scaling.input_centre[0], self._columns(p, time), known + noise)

    def _errors(self, p: int, time: Array) -> Array:
        """Return `[N, R]`, which times its transpose is the covariance from weights and gaps."""
        if self.remainders is not None:
            at = time - self.scaling.input_centre[0], np.zeros(len(time), int)
            return np.asarray(self._columns(p, time) - self.remainders[p].moments(*at)[0])
        responses, (seen, known) = self.scaling.responses, self._seen(p)
        response = responses.of[p]
        roots = (
            response.weight_errors(responses.causes, seen),
            response.weight_errors(self.asked, time),
        )
        errors = np.hstack([np.vstack(roots), response.gap_errors(self.asked, np.r_[seen, time])])
        before, errors = np.split(errors, [len(seen)])
        return np.asarray(errors - response.remainder.smoothed(seen, before, known, time))

    def _each(self, output: Array) -> Iterator[tuple[int, Response, Array, float]]:
        with serial_blas():
            for p, response, own in self.scaling.responses.each(output):
                yield p, response, own, self.scaling.outputs[p].scale

    def means(self, time: Array, output: Array) -> Array:
        """Return the responses themselves, `[N]`."""
        found = np.zeros(len(time))
        for _, response, own, scale in self._each(output):
            found[own] = response.at(self.asked, time[own]) / scale
        return found

    def noise(self, time: Array, output: Array) -> Array:
        """Return the variance `[N]` by which the noise has grown."""
        found = np.zeros(len(time))
        for _, response, own, scale in self._each(output):
            found[own] = response.grown_noise(self.asked, time[own]) / scale**2
        return found

    def variances(self, time: Array, output: Array) -> Array:
        """Return `[N]`, without noise."""
        found = np.zeros(len(time))
        for p, response, own, scale in self._each(output):
            far = response.beyond(self.asked, time[own])
            found[own] = (row_squares(self._errors(p, time[own])) + far) / scale**2
        return found

    def covariance(self, time: Array, output: Array) -> Array:
        """Return `[N, N]`, without noise."""
        found = np.zeros((len(time), len(time)))
        for p, response, own, scale in self._each(output):
            errors, far = (
                self._errors(p, time[own]),
                response.beyond_covariance(self.asked, time[own]),
            )
            found[np.ix_(own, own)] = (errors @ errors.T + far) / scale**2
        return found

    def deviations(self, time: Array, output: Array, count: int, rng: np.random.Generator) -> Array:
        """Return joint draws `[N, count]`, with the grown noise."""
        found, grown = np.zeros((len(time), count)), np.sqrt(self.noise(time, output))
        for p, response, own, scale in self._each(output):
            if response.growth is not None:
                found[own] = grown[own, None] * response.growth.draws(time[own], count, rng)
            errors, normal = self._errors(p, time[own]), rng.standard_normal((len(own), count))
            far = response.beyond_draws(self.asked, time[own], normal)
            found[own] += (errors @ rng.standard_normal((errors.shape[1], count)) + far) / scale
        return np.asarray(found)
