"""A Sphinx extension that builds a site from Markdown that is written for a Git host.

The pages hold no directives. This adds the navigation, shows a fence's `title="FILE"`, and turns a
link to source code, which the site does not hold, into text.
"""

import os
import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

TITLED_FENCE = re.compile(r'^( *)```(\w+) title="([^"]+)"$', re.MULTILINE)


def setup(app: Sphinx) -> dict[str, Any]:
    app.add_config_value("navigation", {}, "env")
    app.connect("source-read", _add_directives)
    app.connect("doctree-read", _unlink_source_files, priority=100)  # before they are copied
    app.connect("doctree-read", _prefer_github_anchors, priority=100)
    app.connect("build-finished", _add_index)
    return {"parallel_read_safe": True}


def _add_directives(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = TITLED_FENCE.sub(r"\1```{code-block} \2\n\1:caption: '`\3`'\n", source[0])
    if page == app.config.root_doc:
        for caption, pages in app.config.navigation.items():
            options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
            source[0] += "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def _unlink_source_files(app: Sphinx, tree: nodes.document) -> None:
    """A link whose target does not exist is left alone, so that Sphinx reports it."""
    root, folder = Path(app.srcdir), Path(tree["source"]).parent
    for link in [*tree.findall(addnodes.pending_xref), *tree.findall(addnodes.download_reference)]:
        target = link["reftarget"].partition("#")[0]
        is_markdown = link["refdomain"] == "doc"
        if is_markdown and target in app.env.found_docs:
            continue
        path = root / f"{target}.md" if is_markdown else folder / target
        if path.exists():
            where = f"In the repository: {os.path.relpath(path, root)}"
            link.replace_self(nodes.abbreviation("", "", *link[0].children, explanation=where))


def _prefer_github_anchors(app: Sphinx, tree: nodes.document) -> None:
    """A heading's permalink takes its first id, and MyST puts GitHub's last."""
    for section in tree.findall(nodes.section):
        if (slug := section.get("slug")) in section["ids"]:
            section["ids"] = [slug, *(other for other in section["ids"] if other != slug)]


def _add_index(app: Sphinx, error: Exception | None) -> None:
    """Serve the root page as `index.html` too."""
    if not error:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")
