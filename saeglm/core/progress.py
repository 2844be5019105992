"""The one policy for progress bars. Private."""

from __future__ import annotations

import sys
from typing import Any

_SECONDS_BEFORE_SHOWING = 2.0


def progress_bar(total: int | None, label: str, progress: bool | None) -> Any:
    """A tqdm bar, to be used as a context manager.

    With ``progress=None`` it shows only once the work has turned out long, and only on a
    terminal or in a notebook.
    """
    from tqdm import tqdm  # tqdm.auto warns in a notebook that lacks ipywidgets

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=label,
        leave=False,
        disable=not (watched if progress is None else progress),
        delay=_SECONDS_BEFORE_SHOWING if progress is None else 0,
    )
