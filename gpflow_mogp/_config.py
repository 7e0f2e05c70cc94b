"""Carries GPflow's settings to worker processes, which start with the defaults."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import gpflow

_Result = TypeVar("_Result")


def with_config(work: Callable[..., _Result]) -> Callable[..., _Result]:
    """Return `work` bound to the present float type, jitter and bijector, wherever it is called."""
    return functools.partial(_call, gpflow.config.config(), work)


def _call(config: gpflow.config.Config, work: Callable[..., _Result], *arguments: Any) -> _Result:
    if config == gpflow.config.config():  # threads share the settings, and must not swap them
        return work(*arguments)
    with gpflow.config.as_context(config):
        return work(*arguments)
