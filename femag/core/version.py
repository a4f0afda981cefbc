"""femag's version. The build takes it from here too."""

VERSION = "0.3.0"
