"""Sphinx's settings for `make docs`, which builds the manual as a site in `build/docs`."""

import re

project = html_title = "femag"
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md"]
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_show_copyright = False
suppress_warnings = ["misc.highlighting_failure"]  # Pygments does not know Gmsh's language.


def add_contents(app, name, source):
    """Make the README's table of pages the site's menu."""
    if name == root_doc:
        pages = re.findall(r"^\| \[.*?\]\((docs/[\w-]+)\.md\)", source[0], re.MULTILINE)
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *pages, "CHANGELOG", "```"])


def setup(app):
    """Register that."""
    app.connect("source-read", add_contents)
