"""Sphinx's settings for the site that `make docs` builds from the repository's Markdown pages."""

import flowgp

project = "flowgp"
release = flowgp.__version__
extensions = ["myst_parser", "tools.plain_markdown"]

# The source folder is the repository's root, so links are the same as on a Git host.
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**.md"]
exclude_patterns = [".*", "build", "mlartifacts", "mlruns", "outputs", "site"]  # slow to walk

# Every page must be listed here, or the build fails.
navigation = {
    "": ["Home <self>"],
    "Tutorials": [
        "docs/tutorials/first-fit",
        "docs/tutorials/simulation-study",
        "docs/tutorials/new-flow",
    ],
    "Concepts": ["docs/concepts"],
    "Guides": [
        "docs/configuration",
        "docs/data",
        "docs/outcomes",
        "docs/python",
        "docs/sweeps",
        "docs/comparing",
        "docs/clusters",
        "docs/plugins",
    ],
    "Background": ["docs/method", "docs/real-tables", "docs/performance", "docs/paper"],
    "Reference": ["docs/reference/config", "docs/reference/python", "docs/reference/plugins"],
    "Project": ["CHANGELOG", "CONTRIBUTING"],
}

myst_heading_anchors = 6  # GitHub's anchors, at every level
smartquotes = False  # it would turn --flag into a dash
highlight_language = "text"

html_theme = "furo"
html_title = f"flowgp {release}"
html_static_path = ["static"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = html_use_index = False
html_show_search_summary = False  # it fetches the pages, which a browser refuses from disk
