"""Type aliases."""

from os import PathLike
from typing import Any

from numpy.typing import NDArray

type Array = NDArray[Any]
type FilePath = str | PathLike[str]
type Options = dict[str, Any]
#: What is stored as a JSON object.
type Notes = dict[str, Any]
#: Columns of a table, as `{name: (value, unit)}`.
type Row = dict[str, tuple[float, str]]
