"""Cross-spectra, with coherence and phase."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from .aliases import Drawable, Figure, Names, Outputs, Panels
from .canvas import (
    PLAIN,
    along,
    as_axis,
    check_dimension,
    choose_pairs,
    label,
    note_omitted,
    panels,
)
from .regressor_subject import as_subject
from .subject import Subject

_ENTRIES_AT_ONCE = 4_000_000
_NEGLIGIBLE_POWER = 1e-6


def plot_cross_spectra(
    model: Drawable,
    frequencies: ArrayLike | None = None,
    *,
    outputs: Outputs = None,
    output_names: Names = None,
    dimension: int = 0,
    axes: Panels = None,
) -> Figure:
    """Draw, per pair a and b, the spectra, the coherence `|S_ab|² / S_aa S_bb` and the phase.

    The phase is `arg S_ab`, which falls with frequency if a follows b. Up to four outputs give
    every pair; more are each paired with the first. Returns the figure.

    :param model: a kernel with `cross_spectrum`, or a model or fitted regressor that has one.
    :param frequencies: a flat array in cycles per unit; by default where there is power.
    :param outputs: names or positions; by default the first 16.
    :param dimension: the input column whose frequency varies; the others' are zero.
    :param axes: three per pair.
    """
    subject = as_subject(model, None, output_names)
    check_dimension(subject, dimension)
    chosen, pairs = choose_pairs(subject, outputs, with_self=False)
    if frequencies is None:
        frequencies = _frequencies_with_power(subject, chosen, dimension)
    frequencies = as_axis(frequencies, "frequencies")
    spectrum = _spectrum(subject, frequencies, chosen, dimension)
    power = np.einsum("fii->fi", spectrum).real
    power_or_nan = np.where(power > _NEGLIGIBLE_POWER * power.max(axis=0), power, np.nan)
    figure, cells = panels(axes, 3 * len(pairs), (4.0, 1.9), columns=3)
    for row, (i, j) in enumerate(pairs):
        of_power, of_coherence, of_phase = cells[3 * row : 3 * row + 3]
        names = [label(subject.names[chosen[place]], 18) for place in (i, j)]
        cross = spectrum[:, i, j]
        lines = of_power.plot(frequencies, power[:, [i, j]], linewidth=1)
        lines += of_power.plot(frequencies, np.abs(cross), "k--", linewidth=1)
        legend = of_power.legend(lines, ["a", "b", "|cross|"], fontsize="x-small", frameon=False)
        for text, name in zip(legend.get_texts(), names, strict=False):
            text.set(text=name, **PLAIN)
        coherence = np.abs(cross) ** 2 / power_or_nan[:, i] / power_or_nan[:, j]
        of_coherence.plot(frequencies, coherence, color="black")
        phase = np.where(coherence > 1e-6, np.angle(cross), np.nan)
        of_phase.plot(frequencies, phase, ".", color="black", markersize=2)
        of_power.set(ylabel="density")
        of_coherence.set(ylabel="coherence", ylim=(-0.05, 1.05))
        of_phase.set(ylabel="phase", ylim=(-3.4, 3.4))
        of_phase.set_yticks([-np.pi, 0, np.pi], ["−π", "0", "π"])
        of_coherence.set_title(" with ".join(names), fontsize="medium", **PLAIN)
    for ax in cells:
        ax.set_xlim(frequencies[0], frequencies[-1])
    for ax in cells[-3:]:
        ax.set_xlabel(f"cycles per {(subject.units[dimension] or 'unit').removesuffix('s')}")
    if axes is None and outputs is None:
        note_omitted(figure, subject, len(chosen))
    return figure


def _spectrum(subject: Subject, frequencies: Array, outputs: list[int], dimension: int) -> Array:
    # A `MultioutputView` has the spectrum of the kernel that it shows.
    kernel: Any = subject.kernel if subject.stacked else getattr(subject.kernel, "kernel", None)
    if not hasattr(kernel, "cross_spectrum"):
        raise TypeError(
            f"{type(subject.kernel).__name__} has no cross_spectrum. Use a kernel from "
            "mogp.kernels, or plot_cross_covariance."
        )
    points = along(subject, frequencies, dimension) * subject.input_scales
    step = max(1, _ENTRIES_AT_ONCE // subject.num_outputs**2)
    parts = [
        np.asarray(kernel.cross_spectrum(points[at : at + step]))[:, outputs][..., outputs]
        for at in range(0, len(points), step)
    ]
    scales = subject.output_scales[outputs]
    return np.asarray(
        np.concatenate(parts) * np.outer(scales, scales) * subject.input_scales.prod()
    )


def _frequencies_with_power(subject: Subject, outputs: list[int], dimension: int) -> Array:
    """Return a grid that ends where the power does, and that misses no narrow peak."""
    peaks = [
        np.abs(np.asarray(part.frequencies)[..., dimension]).ravel()
        for part in (subject.kernel, *subject.kernel.submodules)
        if hasattr(part, "frequencies") and part.frequencies.shape[-1] > dimension
    ]
    centres = np.unique(np.concatenate([[0.0], *peaks])) / subject.input_scales[dimension]
    centres = centres[:: -(-len(centres) // 200)]
    trials = np.union1d(np.geomspace(1e-12, 1e12, 160), centres)
    power = np.einsum("fii->fi", _spectrum(subject, trials, outputs, dimension)).real
    felt = (power > 1e-3 * power.max(axis=0)).any(axis=1)
    highest = 1.4 * trials[felt].max(initial=0.0) or 1.0
    return np.union1d(np.linspace(0, highest, 400), centres[centres < highest])
