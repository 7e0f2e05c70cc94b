"""TensorBoard tags for the entries of a model's parameters, by output name."""

import collections
import re
from collections.abc import Iterator
from typing import Any

import gpflow
import numpy as np

from ...kernels import CSM, Convolution, Independent, MultiOutputMatern

# The parameters of a multi-output module that have no axis over the outputs.
_SHARED = {
    CSM: ("frequencies", "lengthscales"),
    Convolution: ("latent_lengthscales",),
    MultiOutputMatern: ("frequencies",),
}
_STOCK_PER_OUTPUT = (gpflow.kernels.Coregion, gpflow.kernels.LinearCoregionalization)
_WITH_LIST_PER_OUTPUT = (Independent, gpflow.kernels.SeparateIndependent)


def as_tags(names: list[Any]) -> list[str]:
    """Return a distinct piece of a tag per name. A slash would nest it, so a look-alike is used."""
    texts = [re.sub(r"\s+", " ", str(name)).replace("/", "∕") for name in names]
    counts = collections.Counter(texts)
    return [text if text and counts[text] == 1 else f"{text}#{p}" for p, text in enumerate(texts)]


def named_parameters(model: Any, outputs: list[str]) -> Iterator[tuple[str, Any, bool]]:
    """Yield each parameter once: its path, itself, and whether its first axis is the output."""
    seen: set[int] = set()

    def visit(module: Any, prefix: str) -> Iterator[tuple[str, Any, bool]]:
        for name, value in vars(module).items():
            if name.startswith("_") or id(value) in seen:
                continue
            if isinstance(value, gpflow.Parameter):
                seen.add(id(value))
                shape = np.shape(value)
                yield (
                    prefix + name,
                    value,
                    shape[:1] == (len(outputs),) and _by_output(module, name),
                )
            elif isinstance(value, gpflow.Module):
                seen.add(id(value))
                yield from visit(value, f"{prefix}{name}.")
            elif isinstance(value, list | tuple):
                named = isinstance(module, _WITH_LIST_PER_OUTPUT) or name == "likelihoods"
                keys = outputs if named and len(value) == len(outputs) else range(len(value))
                for key, part in zip(keys, value, strict=True):
                    if isinstance(part, gpflow.Module) and id(part) not in seen:
                        seen.add(id(part))
                        yield from visit(part, f"{prefix}{name}[{key}].")

    return visit(model, "")


def _by_output(module: Any, name: str) -> bool:
    if any(isinstance(module, kind) and name in names for kind, names in _SHARED.items()):
        return False
    return hasattr(module, "num_outputs") or isinstance(module, _STOCK_PER_OUTPUT)


def entry_tags(path: str, shape: tuple[int, ...], outputs: list[str] | None) -> list[str]:
    """Return a tag per entry, in C order. TensorBoard groups them by what precedes the slash."""
    tags = []
    for index in np.ndindex(*shape):
        name = outputs[index[0]] if outputs else ""
        rest = index[1:] if outputs else index
        several = np.prod(shape[len(shape) - len(rest) :]) > 1
        entry = name + (str(list(rest)).replace(" ", "") if several else "")
        tags.append(f"{path}/{entry}" if entry else path)
    return tags
