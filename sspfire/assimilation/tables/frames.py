"""A pandas DataFrame as the lines of a plain table, so that it gets the same headings and checks as a file."""

import csv
import io
from datetime import datetime, timedelta
from typing import Any


def lines_of_frame(frame: Any) -> list[str]:
    """Return the lines. An index counts as a column if it has a name, or holds dates or durations."""
    import pandas as pd

    if isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(level=named) if named else frame

    def text(cell: object) -> str:
        if pd.isna(cell) is True:
            return ""
        if isinstance(cell, timedelta):
            return repr(cell.total_seconds())
        return cell.isoformat() if isinstance(cell, datetime) else " ".join(str(cell).split())

    lines = io.StringIO()
    writer = csv.writer(lines, lineterminator="\n", quoting=csv.QUOTE_ALL)  # so that no cell starts a comment
    writer.writerow(map(text, frame.columns))
    writer.writerows(map(text, row) for row in frame.itertuples(index=False))
    return lines.getvalue().split("\n")
