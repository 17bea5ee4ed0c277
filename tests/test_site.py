"""The site's settings and extension, on a few small pages. `make docs` builds the real ones."""

import re
from pathlib import Path

import pytest
from sphinx.application import Sphinx
from sphinx.util.docutils import docutils_namespace

from tests.support import ROOT, write

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # MyST's, by Sphinx
PAGES = {
    "README.md": "# Home\n\n[A heading](docs/guide.md#run_sweep-and-θ)\n",
    "docs/guide.md": """# Guide

## `run_sweep` and θ

[A file](../code/a.py), [a folder](../code) and [its page](../code/README.md).

```python title="__init__.py"
x = 1
```
""",
    "code/a.py": "",
    "code/README.md": "# Not on the site\n",
}


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Builds the site from these pages, and returns the exit code and the warnings."""
    monkeypatch.chdir(tmp_path)

    def call(pages):
        write(pages)
        settings = {"confoverrides": {"navigation": {"Guides": ["docs/guide"]}}, "status": None}
        with docutils_namespace(), Path("warnings").open("w") as log:
            folders = ".", ROOT / "tools/site", "site", "cache"
            app = Sphinx(*folders, "html", warning=log, warningiserror=True, **settings)
            app.build()
        return app.statuscode, Path("warnings").read_text()

    return call


def test_markdown_for_a_git_host_builds_without_warnings(build):
    assert build(PAGES) == (0, "")
    guide = Path("site/docs/guide.html").read_text()
    (anchor,) = re.findall(r'href="docs/guide.html#(.+?)"', Path("site/index.html").read_text())
    assert f'id="{anchor}"' in guide
    assert '<section id="run_sweep-and-θ">' in guide
    assert "__init__.py</span>" in guide
    for path in ("code/a.py", "code", "code/README.md"):
        assert f'title="In the repository: {path}"' in guide


def test_broken_links_and_anchors_and_unlisted_pages_fail_the_build(build):
    links = "[1](absent.md) [2](../code/absent.py) [3](../README.md#lost) [4](#gone) ![5](no.png)"
    broken = {"docs/guide.md": f"{PAGES['docs/guide.md']}\n{links}\n", "docs/new.md": "# New\n"}
    code, warnings = build(PAGES | broken)
    assert code == 1
    for name in ("absent.md", "absent.py", "lost", "gone", "no.png", "new.md"):
        assert name in warnings
