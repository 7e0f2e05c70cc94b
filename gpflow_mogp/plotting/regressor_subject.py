"""The view of whatever the user passes."""

from typing import Any

from .subject import Subject


def as_subject(model: Any, data: Any, output_names: Any) -> Subject:
    """Return the view of a kernel or a model."""
    return Subject(model, data, output_names)
