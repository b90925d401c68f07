"""Watch a real scan's page in headless Chromium: its counts must rise, and it must end with its results.

python -m benchmarks.scaling.dashboard CATALOG new.zarr PICTURE.png [OPTIONS of scan]
"""

import sys

import lensscan
from benchmarks.scaling.runs import PATIENCE, Run
from harness.browser import browser_page, troubles_of

# The page notes each count that it shows, since a poll from here could miss some.
_NOTE_COUNTS = """() => {
  window.seen = { events: [], pairs: [] };
  for (const [name, counts] of Object.entries(seen)) {
    const element = document.getElementById(name);
    const note = () => counts.push(Number(element.textContent.replaceAll(",", "")));
    new MutationObserver(note).observe(element, { childList: true });
  }
}"""


def main(catalog, store, picture, *options):
    with browser_page() as page:
        page.set_default_timeout(PATIENCE * 1000)
        run = Run(catalog, store, *options)
        page.goto(run.link().replace("lensscan", "status"))
        page.click("a[href=lensscan]")
        page.wait_for_selector("#events-total:has-text('of')")
        troubles = troubles_of(page, run.link())
        page.evaluate(_NOTE_COUNTS)
        page.wait_for_selector("#best tr")
        page.screenshot(path=picture)
        run.finish()
        page.wait_for_selector("#ended")
        assert page.inner_text("#stage") == "Finished", page.inner_text("#stage")
        for name, counts in page.evaluate("seen").items():
            assert counts == sorted(counts) and len(set(counts)) > 2, counts
            assert page.inner_text(f"#{name}-total") == f"of {counts[-1]:,}"
            print(f"{name}: rose through {len(set(counts))} values, from {counts[0]} to {counts[-1]:,}")
        best = lensscan.rank(store, top=200)[["event_1", "event_2"]].to_numpy().ravel().tolist()
        assert page.locator("#best .names span").all_inner_texts() == best
        assert page.get_attribute("#overview", "aria-busy") == "false" and page.inner_text("#legend")
        print(page.inner_text("#ended"))
        print("best candidate:", *page.locator("#best tr").first.locator("td").all_inner_texts())
    assert not troubles, troubles


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
