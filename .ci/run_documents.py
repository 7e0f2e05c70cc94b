"""Runs the examples at reduced size, and the Python blocks of the README and of each doc page.

`make docs` runs the rest: examples that are written in cells, and blocks marked `python plot`.
"""

import contextlib
import os
import re
import runpy
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


@contextlib.contextmanager
def running(path: Path) -> Iterator[None]:
    """Work in an empty folder, so that nothing is left in the checkout."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(ROOT)
    print(f"ran {path.relative_to(ROOT)} in {time.perf_counter() - start:.0f} s", flush=True)


def main() -> None:
    os.environ["MPLBACKEND"] = "Agg"
    scripts = [path for path in ROOT.glob("examples/*.py") if b"\n# %%" not in path.read_bytes()]
    everything = [*scripts, ROOT / "README.md", *ROOT.glob("docs/*.md")]
    for path in [ROOT / name for name in sys.argv[1:]] or sorted(everything):
        with running(path):
            if path.suffix == ".py":
                sys.argv = [str(path), "--quick"]
                runpy.run_path(str(path), run_name="__main__")
            else:
                blocks = re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.M | re.S)
                # A real file lets tracebacks and TensorFlow's AutoGraph find the source.
                script = Path(f"{path.stem}_blocks.py").resolve()
                script.write_text("\n".join(blocks), "utf-8")
                runpy.run_path(str(script), run_name="__main__")


if __name__ == "__main__":
    main()
