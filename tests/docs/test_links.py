"""Links within the manual lead somewhere, as do the pages that the code names."""

import re

import pytest
from source_files import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CODE = ("bids_sparsefod", "benchmarks", "container", "tests", "training", "workflows")


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """Return the anchors that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        yield (page.parent / name).resolve() if name else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_anchors_resolve(page):
    broken = [(to, anchor) for to, anchor in links(page) if not to.exists() or (anchor and anchor not in anchors(to))]
    assert broken == []


def test_the_readme_lists_every_page_and_every_picture_is_shown():
    assert set(PAGES[1:]) <= {to for to, _ in links(PAGES[0])}
    pictures = {path for path in ROOT.glob("docs/images/*") if path.suffix in (".png", ".jpg")}
    assert pictures <= {to for page in PAGES for to, _ in links(page)}


def test_the_pages_that_the_code_names_exist():
    files = [path for folder in CODE for kind in ("py", "sh", "html") for path in (ROOT / folder).rglob(f"*.{kind}")]
    text = "\n".join(path.read_text(encoding="utf-8") for path in (*files, ROOT / "Makefile", ROOT / "Dockerfile"))
    named = set(re.findall(r"\bdocs/[\w/-]+\.md", text))
    assert named
    assert [name for name in named if not (ROOT / name).is_file()] == []
