"""MkDocs hooks: the README is the first page, and what the manual links to outside docs/ is carried along."""

import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[2]
CARRIED = ("notebooks/README.md", "notebooks/*.ipynb", "problems/[!_]*.py")


def on_files(files, config):
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for path in (path for pattern in CARRIED for path in sorted(ROOT.glob(pattern))):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    papers = [f"- [`{path.name}`]({path.name})" for path in sorted(ROOT.glob("problems/[!_]*.py"))]
    listing = "\n".join(["# The papers' files", "", *papers])
    files.append(File.generated(config, "problems/README.md", content=listing, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown, page, **_):
    """Links are written for the repository, where docs/ is one level further down than it is here."""
    if page.file.src_uri == "index.md":
        markdown = markdown.replace("](docs/", "](")
    elif page.file.src_uri == "notebooks/README.md":
        markdown = markdown.replace("](../docs/", "](../")
    elif "/" not in page.file.src_uri:
        markdown = markdown.replace("](../README.md", "](index.md").replace("](../", "](")
    return re.sub(r"\]\((notebooks|problems)/?\)", r"](\1/README.md)", markdown)
