"""Build the manual as a site in build/site, with Zensical. `./run -m zensical serve` then shows it.

The pages are written to be read as plain Markdown too, so they are first copied to build/pages with three changes. The
README becomes the first page, each other file that a page links to becomes a page, and TeX becomes MathML.
"""

import posixpath
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

from latex2mathml.converter import convert

CHECKOUT = Path(__file__).parents[1]
PAGES = CHECKOUT / "build" / "pages"
LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")
# Code comes first, so that a dollar sign in it stays as it is.
CODE_OR_TEX = re.compile(r"(?P<code>```.*?```|`[^`\n]+`)|\$\$(?P<block>.+?)\$\$|\$(?P<inline>[^$\n]+)\$", re.DOTALL)
BAR_OR_SLASH = re.compile(r"<mo>(&#x0007C;|&#x0002F;)</mo>")


def write_pages() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(CHECKOUT / "docs", PAGES)
    waiting = ["README.md", *(f"docs/{page.name}" for page in sorted(PAGES.glob("*.md")))]
    for path in waiting:
        text = (CHECKOUT / path).read_text("utf-8")
        if path.endswith(".md"):
            targets = dict.fromkeys(target(path, link) for link in LINK.findall(text))
            waiting += [each for each in targets if not each.startswith("docs/") and each not in waiting]
            text = CODE_OR_TEX.sub(typeset, LINK.sub(partial(link_on_site, path), text))
        else:
            text = f"---\nsearch:\n  exclude: true\n---\n# {path}\n\n````{Path(path).suffix[1:]}\n{text}````\n"
        (PAGES / place_on_site(path)).write_text(text, "utf-8")


def typeset(found: re.Match[str]) -> str:
    """Return a formula as MathML, which browsers draw without a script or a download."""
    if found["code"]:
        return found["code"]
    if found["inline"]:
        return f"<span>{as_mathml(found['inline'], 'inline')}</span>"  # Markdown takes a bare <math> for a block.
    return f'<div class="formula">{as_mathml(found["block"], "block")}</div>'


def as_mathml(tex: str, display: str) -> str:
    """Convert a formula, and set its primes, bars and slashes as tightly as TeX does."""
    mathml = convert(" ".join(tex.split()).replace("'", "\N{PRIME}"), display=display)
    return BAR_OR_SLASH.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', mathml)


def target(page: str, link: str) -> str:
    """Return the path in the checkout to which a link on that page leads."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def link_on_site(page: str, link: re.Match[str]) -> str:
    return place_on_site(target(page, link[0]))


def place_on_site(path: str) -> str:
    """Return the name that a file of the checkout has on the site, where all pages lie side by side."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return "index.md" if path == "README.md" else "file-" + path.removesuffix(".md").replace("/", "-") + ".md"


if __name__ == "__main__":
    write_pages()
    sys.exit(
        subprocess.run([sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=CHECKOUT).returncode
    )
