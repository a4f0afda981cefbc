"""Checkpoints of earlier versions, brought into the present form as they are read."""

from pathlib import Path

from femag.core.errors import warn
from femag.core.parallel import anywhere
from femag.core.types import Array
from femag.discretisation.domain import Domain
from femag.discretisation.transfer import nearest
from femag.formats import records
from femag.formats.checkpoint import Checkpoint


def with_present_notes(found: Checkpoint, folder: Path, end_of_call: Path) -> Checkpoint:
    """Work out the notes that checkpoints up to version 0.2 lack.

    Those have no signature of `stop` either. Without one, the condition is asked at their end.
    """
    notes = found.notes
    if "seeds" not in notes:  # The seeds were those of the model.
        terms = {key[len("term ") :]: term for key, term in notes["model"].items()}
        seeded = {k: t["seed"] for k, t in terms.items() if isinstance(t, dict) and "seed" in t}
        notes["seeds"] = seeded
    if "stopped" in notes:
        return found
    final = Checkpoint.read(end_of_call).notes if end_of_call.exists() else {}
    finished = all(final.get(key) == notes[key] for key in ("rows", "t", "arguments"))
    arguments = notes["arguments"]
    if "fields" in arguments:
        early = notes["done"] < int(arguments["fields"].split()[0])
    else:
        early = "stop" in arguments and notes["t"] < arguments["until"]
    notes.setdefault("finished", finished)
    notes["stopped"] = finished and early
    notes["recorded"] = {
        path.stem: notes["rows"] - 1
        for path in records.listed(folder)
        if records.is_cut(path) or records.last_row(path) >= notes["rows"] - 1
    }
    return found


def values_of(found: Checkpoint, name: str, domain: Domain) -> Array:
    """Return stored values for a domain's owned nodes.

    Up to version 0.3, the spin accumulation had the electric potential as a fourth column. Where
    `Ms` is a mask, the cells of version 0.1 may lack some nodes, which take the nearest values.
    """
    values, known = found.look_up(name, domain)
    if anywhere(domain.comm, not known.all()):
        warn(
            "the checkpoint is of version 0.1, whose cells gave this mask of Ms a slightly "
            "different outline; the new nodes take their neighbours' values"
        )
        values[~known] = nearest(domain, known, domain.positions[~known])(values)
    return values[:, :3].copy() if values.shape[1:] == (4,) else values
