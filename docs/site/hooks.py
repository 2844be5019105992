"""MkDocs hooks that let the same Markdown serve the repository and the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
SOURCES = (
    "README.md", "LICENSE", "CITATION.cff", "data/README.md", "data/LICENSES.txt",
    "docs/*.md", "docs/figures/*", "vignettes/*.md", "vignettes/figures/*",
)  # fmt: skip
ADDRESSES = {"docs/index.md": "index.html", "README.md": "overview.html"}
# Users get these from functions, so the reference has their methods but not their constructors.
RETURNED = ("SAEGLMM", "Results", "Estimates", "EstimateSet")


def on_files(files, config):
    """Give the site the repository's own layout, so that relative links work in both."""
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = [p.relative_to(ROOT).as_posix() for each in SOURCES for p in sorted(ROOT.glob(each))]
    ours = [
        File(path, str(ROOT), config.site_dir, False, dest_uri=ADDRESSES.get(path))
        for path in paths
    ]
    listed = str(config.nav)
    if unlisted := [path for path in paths if path.endswith(".md") and repr(path) not in listed]:
        config.nav.append({"More": unlisted})
    return Files([*theme, *ours])


def docstring(name):
    """mkdocstrings' directive for a name in the reference."""
    returned = name[1].endswith(RETURNED)
    options = f"merge_init_into_class: {not returned}, inherited_members: {returned}"
    return f"::: {name[1]}\n    options: {{heading_level: 3, {options}}}\n"


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "docs/api.md":  # Each name in its lists becomes that name's docstring.
        markdown = re.sub(r"^- `(saeglm\.\w+)`$", docstring, markdown, flags=re.MULTILINE)

    def unescape(row):
        """In a table, GitHub needs a backslash before a bar in code, and MkDocs would print it."""
        return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])

    return re.sub(r"^\|.*", unescape, markdown, flags=re.MULTILINE)
