"""The manual's links lead somewhere, and the README leads to every page."""

import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

ROOT = Path(__file__).resolve().parents[1]
README, PAGES = ROOT / "README.md", sorted((ROOT / "docs").rglob("*.md"))


def prose(page):
    """Without fenced code, in which # begins a comment and not a heading."""
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """GitHub's: a heading in lower case with no punctuation, numbered if it repeats; or an HTML id."""
    text, seen = prose(page), Counter()
    yield from re.findall(r'<\w+ (?:id|name)="([^"]+)"', text)
    for heading in re.findall(r"^#+ (.+)", text, flags=re.MULTILINE):
        words = re.sub(r"\]\([^)]*\)|</?a\b[^>]*>", "", heading).lower()
        anchor = re.sub(r"[^\w -]", "", words).replace(" ", "-")
        yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
        seen[anchor] += 1


def links(page):
    """The file and the anchor of each relative link or image."""
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for target in re.findall(r"\]\(([^)\s]+)", text) + re.findall(r'(?:src|href)="([^"]+)"', text):
        url = urlsplit(target)
        if not (url.scheme or url.netloc):
            yield (page.parent / unquote(url.path)).resolve() if url.path else page, unquote(url.fragment)


def test_every_relative_link_and_anchor_resolves():
    known = {page: set(anchors(page)) for page in (README, *PAGES)}
    broken = [
        f"{page.name}: {file.name}#{anchor}".removesuffix("#")
        for page in known
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in known.get(file, ()))
    ]
    assert not broken, "\n".join(broken)


def test_the_readme_lists_every_page():
    listed = {file for file, _ in links(README)}
    assert PAGES
    assert [page.name for page in PAGES if page not in listed] == []
