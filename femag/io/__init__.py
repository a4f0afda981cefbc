"""Tables, field files, result folders, checkpoints and plots."""

from femag.fem.field import Field
from femag.io.fields import FieldFiles

Field._files = FieldFiles()
