"""The progress bar."""

import sys
from typing import Any


def wants_progress(progress: bool | None) -> bool:
    """Resolve None: a bar on a terminal and in a notebook, and silence elsewhere."""
    if progress is not None:
        return bool(progress)
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    on_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return bool(on_terminal or hasattr(shell, "kernel"))


def progress_bar(description: str, total: int, initial: int = 0) -> Any:
    """Return a tqdm bar, which is a widget in a notebook."""
    from tqdm.auto import tqdm  # which warns on import in a notebook that has no widgets

    return tqdm(desc=description, total=total, initial=initial, dynamic_ncols=True)
