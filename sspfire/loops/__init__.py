"""The C on which every compiled stage stands: vectors, and the loops that carry them through a mesh."""

import inspect
from pathlib import Path


class WithHeader:
    """A part of a scheme whose C is the .h file beside the Python file of its class."""

    @property
    def c_code(self) -> str:
        return Path(inspect.getfile(type(self))).with_suffix(".h").read_text()
