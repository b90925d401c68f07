"""The manual as a site, in a browser."""

from pathlib import Path

import pytest
from sphinx.cmd import build

from harness.browser import CHROMIUM, browser_page

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on the PATH")
def test_a_search_for_an_option_leads_to_its_row(tmp_path):
    pages = "include_patterns=index.md,commands.md,ranking.md"
    assert build.main(["--silent", "--define", pages, str(DOCS), str(tmp_path)]) == 0
    with browser_page() as page:
        page.goto((tmp_path / "index.html").as_uri())
        assert "pip install" in page.inner_text("article")
        for option in ("--by", "--all", "--min-delay"):
            page.goto(f"{(tmp_path / 'search.html').as_uri()}?q={option}")
            page.locator("ul.search a").first.click()
            assert page.locator("tr:target td").first.inner_text().split()[0] == option
