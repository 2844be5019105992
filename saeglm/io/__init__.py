"""From files and other libraries' tables to pandas frames."""

from saeglm.io.frames import as_frame

__all__ = ["as_frame"]
