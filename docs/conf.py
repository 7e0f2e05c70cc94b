"""Sphinx settings."""

project = "gpflow_mogp"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"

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


def setup(app):
    app.connect("autodoc-skip-member", _is_internal)
