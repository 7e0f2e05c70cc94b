"""What a new user does first, in an environment with no extras."""

import re
from importlib import resources
from pathlib import Path

import numpy as np

import gpflow_mogp as mogp

assert "site-packages" in mogp.__file__
assert resources.files("gpflow_mogp").joinpath("py.typed").is_file()

readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
first_example = {}
exec(re.findall(r"^```python\n(.*?)^```", readme, re.M | re.S)[0], first_example)
assert first_example["filled"].notna().all(axis=None)

x = np.linspace(0, 6, 30)
truth = np.column_stack([np.sin(x), 3 - 2 * np.sin(x)])
table = truth + np.random.default_rng(0).normal(0, 0.02, truth.shape)
table[20:, 1] = np.nan
regressor = mogp.MOGPRegressor("icm", random_state=0).fit(x, table)
mogp.save(regressor, "regressor.mogp")
assert np.allclose(mogp.load("regressor.mogp").impute(x, table), truth, atol=0.3)

for extra, use in {
    "plot": lambda: mogp.plotting.plot_predictions(regressor),
    "tensorboard": lambda: mogp.train(regressor.model_, logdir="runs"),
}.items():
    message = ""
    try:
        use()
    except ImportError as error:
        message = str(error)
    assert f"gpflow_mogp[{extra}]" in message, f"no message names the extra {extra}"
