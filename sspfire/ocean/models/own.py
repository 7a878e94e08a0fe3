"""The files of sspfire's own NetCDF output."""

from .layout import Layout

NAME = "sspfire"


def wrote(layout: Layout) -> bool:
    return all(each.attrs.get("source") == "sspfire" for each in layout.datasets)


def complete(layout: Layout) -> None:
    """Declare the times of sspfire's own files. A run without a date has an origin only because CF needs one."""
    for time in layout.variables("time"):
        if time.attrs.get("has_date") == "false" and time.dtype.kind == "f":
            time.attrs = time.attrs | {"units": "seconds"}
    layout.declare("time", units="seconds")  # as earlier releases left it
