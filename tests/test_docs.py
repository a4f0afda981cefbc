"""Every code block of the README and the docs runs, and the API reference is current.

A block whose first line is `# file: NAME` or `// file: NAME` is saved under that name, and a later
block must use it. A page's Python blocks share one namespace. In shell blocks, `make` only
checks that it knows its target, since the tests themselves run under it.
"""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

import femag as fm
from femag.model.parameters import Settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if "```" in p.read_text()], ids=lambda p: p.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    blocks, namespace = BLOCK.findall(page.read_text()), {"__name__": "__main__"}
    for i, (language, code) in enumerate(blocks):
        if named := re.match(r"(?:#!.*\n)?(?:#|//) file: (\S+)", code):
            Path(named[1]).write_text(code)
            assert any(named[1] in later for _, later in blocks[i + 1 :])
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            assert language == "sh"
            prelude = f'set -e; make() {{ command make --dry-run -C "{ROOT}" "$@"; }}\n'
            done = subprocess.run(["bash", "-c", prelude + code], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_the_links_of_a_page_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text()


def test_the_api_reference_is_that_of_the_docstrings():
    builder = runpy.run_path(str(ROOT / "scripts/api_reference.py"))
    assert {"MU0", "MU_B", *" ".join(builder["SECTIONS"].values()).split()} == set(fm.__all__)
    assert (ROOT / "docs/api.md").read_text() == builder["build"]()


def test_the_api_reference_gives_each_parameter_and_its_unit():
    page, missing = (ROOT / "docs/api.md").read_text(), []
    for entry in re.split(r"^(?=### |- `\.)", page, flags=re.MULTILINE):
        call = re.search(r"^(?:- `|`fm)\.[\w.]+\((.*?)\)`(?::|$)", entry, re.MULTILINE)
        names = set(re.findall(r"(?:^|, )\**([A-Za-z]\w*)(?=[=,]|$)", call[1] if call else ""))
        told = " ".join(re.findall(r"^ *- (`[^.].*?):", entry, re.MULTILINE))
        kind = getattr(fm, entry.split()[1].removeprefix("fm."), None)
        if isinstance(kind, type) and issubclass(kind, Settings):
            names -= {"name", "on", "parameters"}
            for name, setting in kind.declared_settings().items():
                if getattr(setting, "unit", "") and not re.search(rf"`{name}`(, `\w+`)* \(", told):
                    missing.append(f"the unit of {kind.__name__}.{name}")
        missing += [f"{name} of {call[0]}" for name in names if f"`{name}`" not in told]
    assert missing == []
