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
    "numerics.blocks": "engines.blocks",
    "numerics.blocks.fit": "mixture.model",
    "numerics.blocks.posterior": "engines.blocks.posterior",
    "numerics.fourier": "engines.fourier",
    "numerics.fourier.gaps": "engines.fourier.gaps",
    "numerics.fourier.local": "engines.fourier.local",
    "numerics.fourier.posterior": "engines.fourier.posterior",
    "numerics.fourier.solve": "engines.fourier.solve",
    "numerics.fourier.spectra": "engines.fourier.spectra",
    "regressor.blend": "persistence.earlier_fits",
    "regressor.cells": "tables.cells",
    "regressor.columns": "tables.columns",
    "regressor.long_table": "tables.containers",
    "regressor.selection": "calibration.validation",
    "regressor.tables": "tables.schema",
    "regressor.transforms": "tables.transforms",
    "regressor.validation": "calibration.validation",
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
