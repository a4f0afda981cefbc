"""What the drivers leave with a magnet for their next call."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass
class Memory:
    """The layers above fill it, so the types are theirs."""

    #: The `Ledger` of each result folder that has been written to.
    ledgers: dict[Path, Any] = field(default_factory=dict)
    #: The `Zone` of fine cells, if the mesh was made with one.
    zone: Any = None
