"""From files and other libraries' tables to pandas frames. Only `read_table` is public."""

from saeglm.io.files import read_table
from saeglm.io.frames import as_frame, detached, iter_chunks, table_columns

__all__ = ["as_frame", "detached", "iter_chunks", "read_table", "table_columns"]
