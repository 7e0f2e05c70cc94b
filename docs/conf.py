"""Sphinx settings."""

import os
import re
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "warning")
plt.switch_backend("agg")

project = html_title = "gpflow_mogp"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build", "tasks/index.rst"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"

# The examples that are written in cells become pages, and are run when the site is built.
_EXAMPLES = Path(__file__).parents[1] / "examples"
_SCRIPTS = [path.name for path in _EXAMPLES.glob("*.py") if b"\n# %%" not in path.read_bytes()]
sphinx_gallery_conf = {
    "examples_dirs": str(_EXAMPLES),
    "gallery_dirs": "tasks",
    "filename_pattern": "",
    "ignore_pattern": "|".join(_SCRIPTS),
    "download_all_examples": False,
    "notebook_extensions": set(),
    "show_signature": False,
    "write_computation_times": False,
    "capture_repr": (),
}

# Methods that only other modules of the package call. What the reference lists cannot be withdrawn.
INTERNAL = {
    "by_output",
    "check_options",
    "checked_data",
    "components",
    "conditional",
    "least_input_dim",
    "new_rows",
    "pair_keys",
    "penalty_at",
    "predictor",
    "series",
    "split",
}


def _is_internal(app, what, name, member, skip, options):
    return True if name in INTERNAL and callable(member) else None


def _draw_blocks(app, name, source):
    """Run a page's blocks that are marked `python plot`, and show each one's figure below it."""
    variables = {}

    def drawn(block):
        exec(compile(block[1], f"{name}.md", "exec"), variables)
        picture = f"tasks/images/{name}-{block.start()}.png"
        plt.savefig(app.srcdir / picture, dpi=100)
        plt.close("all")
        return f"```python\n{block[1]}```\n\n![The figure that this code draws]({picture})"

    source[0] = re.sub(r"^```python plot\n(.*?)^```", drawn, source[0], flags=re.M | re.S)


def _without_path(message, category, *_):
    return textwrap.fill(f"{category.__name__}: {message}", 90) + "\n"


def setup(app):
    warnings.formatwarning = _without_path
    app.connect("source-read", _draw_blocks)
    app.connect("autodoc-skip-member", _is_internal)
