"""For MkDocs: the README is the site's first page, and each file outside docs/ that a page links to becomes a page."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

CHECKOUT = Path(__file__).parents[1]
LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")


def on_files(files: Files, config: Any) -> Files:
    waiting = [f"docs/{each.src_uri}" for each in files.documentation_pages()] + ["README.md"]
    for path in waiting:
        text = (CHECKOUT / path).read_text("utf-8")
        if path.endswith(".md"):
            targets = (_target(path, link) for link in LINK.findall(text))
            waiting += [each for each in dict.fromkeys(targets) if not each.startswith("docs/") and each not in waiting]
            text = LINK.sub(lambda link, path=path: _place(_target(path, link[0])), text)  # type: ignore[misc]
        else:
            text = f"---\nsearch:\n  exclude: true\n---\n# {path}\n\n````{Path(path).suffix[1:]}\n{text}````\n"
        if old := files.get_file_from_path(_place(path)):
            files.remove(old)
        files.append(File.generated(config, _place(path), content=text))
    return files


def _target(page: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def _place(path: str) -> str:
    """All pages lie side by side."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return "index.md" if path == "README.md" else "file-" + path.removesuffix(".md").replace("/", "-") + ".md"
