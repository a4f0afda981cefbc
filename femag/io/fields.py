"""Saving, reading and drawing fields: what `Field`'s own methods call."""

from typing import Any

from femag.core.types import FilePath
from femag.fem.field import Field
from femag.io import figures, slices


class FieldFiles:
    def plot(self, field: Field, path: FilePath | None, component: str | None = None, **plane: Any) -> Any:
        """Draw a slice."""
        figure = slices.draw(slices.of_field(field, **plane), component)
        if path is not None and field.mesh.comm.rank == 0:
            figures.save(figure, path)
        return figure
