"""Keeps the module paths of earlier releases importable, since pickles hold them."""

import importlib
import sys
import types

_MOVED = {
    "kernels.convolution_pair": "pairwise.kernels",
    "kernels.icm": "kernels.coregional",
    "kernels.lmc": "kernels.coregional",
    "kernels.separable_pair": "pairwise.kernels",
    "models.pairwise_data": "pairwise.data",
    "models.pairwise_fits": "pairwise.fits",
    "models.sparse_posterior": "models.posterior",
    "regressor.cells": "tables.cells",
    "regressor.columns": "tables.columns",
    "regressor.long_table": "tables.containers",
    "regressor.selection": "regressor.validation",
    "regressor.tables": "tables.schema",
    "regressor.transforms": "tables.transforms",
    "solvers.memory": "numerics.memory",
    "solvers.row_blocks": "solvers.sparse.row_blocks",
    "training.tensorboard": "training.monitoring.tensorboard",
}


def keep_old_paths() -> None:
    """Let each old path stand for the module that now holds its classes."""
    for old, new in _MOVED.items():
        alias = types.ModuleType(f"{__package__}.{old}")
        present = vars(importlib.import_module(f"{__package__}.{new}"))
        vars(alias).update({k: v for k, v in present.items() if not k.startswith("__")})
        sys.modules[alias.__name__] = alias
