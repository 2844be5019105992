"""Run the vignettes, and refresh the output and figures that they show.

    python vignettes/render.py [PAGE ...]

A page's Python blocks run in order. What a block prints goes in the text block after it, and the
figure that it draws goes to the image after that.
"""

from __future__ import annotations

import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

from matplotlib import pyplot

PAGES = sorted(Path(__file__).parent.glob("[0-9]*.md"))

_BLOCK = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n.*?```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<file>[^)]*)\)\n)?",
    re.DOTALL,
)


def render(page: Path, folder: Path) -> str:
    """The page with fresh output. Its figures are saved under `folder`."""
    namespace = {"__name__": page.stem}
    pyplot.close("all")  # A block's figure is known by being the only one open.

    def run(block: re.Match[str]) -> str:
        with (
            contextlib.redirect_stdout(io.StringIO()) as printed,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", UserWarning)
            exec(compile(block["code"], page.name, "exec"), namespace)
        if len(pyplot.get_fignums()) != bool(block["image"]):
            raise ValueError(f"{page.name}: figures and images do not pair up at\n{block['code']}")
        if block["image"]:
            (folder / block["file"]).parent.mkdir(exist_ok=True)
            pyplot.savefig(folder / block["file"], dpi=90)
            pyplot.close()
        lines = [f"{warning.category.__name__}: {warning.message}" for warning in caught]
        text = "\n".join([*lines, *map(str.rstrip, printed.getvalue().splitlines())])
        output = f"\n```text\n{text}\n```\n" if text else ""
        return f"```python\n{block['code']}```\n{output}{block['image'] or ''}"

    return _BLOCK.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:] or PAGES]:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            path.write_text(render(path, path.parent), encoding="utf-8")
