"""TensorBoard tags for the entries of a model's parameters, by output name."""

import collections
import re
from collections.abc import Iterator, Sequence

import gpflow
import numpy as np

from ...kernels.stock import traits


def as_tags(names: Sequence[object]) -> list[str]:
    """Return a distinct piece of a tag per name. A slash would nest it, so a look-alike is used."""
    texts = [re.sub(r"\s+", " ", str(name)).replace("/", "∕") for name in names]
    counts = collections.Counter(texts)
    return [text if text and counts[text] == 1 else f"{text}#{p}" for p, text in enumerate(texts)]


def named_parameters(
    model: gpflow.Module, outputs: list[str]
) -> Iterator[tuple[str, gpflow.Parameter, bool]]:
    """Yield each parameter once: its path, itself, and whether its first axis is the output."""
    seen: set[int] = set()

    def visit(module: gpflow.Module, prefix: str) -> Iterator[tuple[str, gpflow.Parameter, bool]]:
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
                of_kernel = isinstance(module, gpflow.kernels.Kernel)
                named = _by_output(module, name) if of_kernel else name == "likelihoods"
                keys = outputs if named and len(value) == len(outputs) else range(len(value))
                for key, part in zip(keys, value, strict=True):
                    if isinstance(part, gpflow.Module) and id(part) not in seen:
                        seen.add(id(part))
                        yield from visit(part, f"{prefix}{name}[{key}].")

    return visit(model, "")


def _by_output(module: gpflow.Module, name: str) -> bool:
    if isinstance(module, gpflow.kernels.Kernel):
        return traits(module).is_per_output(name)
    return hasattr(module, "num_outputs")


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
