"""Open every page of the report in headless Chromium."""

import os
import shutil
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from playwright.sync_api import sync_playwright

import purecl_nb
from purecl_nb.app.execute import notebook_sources, read_stored
from purecl_nb.app.report import write_report
from purecl_nb.app.site import build_site
from purecl_nb.disk import resource

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
INSPECT = """async () => {
    await window.MathJax?.startup?.promise;
    const all = selector => [...document.querySelectorAll(selector)];
    const prose = (document.querySelector("article") ?? document.body).cloneNode(true);
    prose.querySelectorAll("pre, code, script, .math").forEach(e => e.remove());
    const tex = [
        ...all("[data-mjx-error]").map(e => e.dataset.mjxError),
        ...all("g[data-mml-node=mtext][fill=red]").map(e => "undefined macro"),
        ...all(".math").filter(e => !e.querySelector("svg")).map(e => e.textContent),
        ...(prose.textContent.match(/.{0,30}\\$.{0,30}/g) ?? []),
    ];
    return {
        tex,
        images: all("img").filter(e => !e.naturalWidth).map(e => e.src),
        links: all("a[href]").map(e => e.href),
        ids: all("[id]").map(e => e.id),
    };
}"""
CLIPPED = """() => {
    const article = document.querySelector("article") ?? document.body;
    const edge = article.getBoundingClientRect().right + 1;
    return [...article.querySelectorAll("div.math svg, table.claims, table.table1")]
        .filter(e => !e.ownerSVGElement && e.getBoundingClientRect().right > edge)
        .map(e => (e.closest("div.math") ?? e).textContent.trim().slice(0, 60));
}"""
DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 390, "height": 844}


@pytest.fixture(scope="module")
def browser():
    names = [os.environ.get("PURECL_BROWSER", ""), *BROWSERS]
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip("no Chromium on PATH or in PURECL_BROWSER")
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        yield playwright.chromium.launch(executable_path=path, args=flags)


def faults_of(folder, browser):
    """List TeX errors, clipping, missing files, broken links and network requests."""
    page, faults, seen = browser.new_page(offline=True), [], {}

    def note(kind, items):
        faults.extend(f"{kind} in {Path(page.url).name}: {item}" for item in items)

    def check_request(request):
        if not request.url.startswith((folder.as_uri(), "data:")):
            note("outside request", [request.url])

    page.on("request", check_request)
    page.on("requestfailed", lambda request: note("failed request", [request.url]))
    page.on("pageerror", lambda error: note("script error", [error]))
    for path in sorted(folder.rglob("*.html")):
        page.goto(path.as_uri())
        seen[path] = page.evaluate(INSPECT)
        note("TeX error", seen[path]["tex"])
        note("missing image", seen[path]["images"])
        for size in PHONE, DESKTOP:
            page.set_viewport_size(size)
            note(f"clipped at {size['width']} px", page.evaluate(CLIPPED))
    for path, found in seen.items():
        for link in map(urlsplit, found["links"]):
            target = Path(unquote(link.path))
            anchors = ["", *seen.get(target, {}).get("ids", [])]
            inside = target.is_relative_to(folder) and target.is_file()
            if link.scheme == "file" and not (
                inside and unquote(link.fragment) in anchors
            ):
                faults.append(f"broken link in {path.name}: {link.geturl()}")
    return faults


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    return folder, write_report(folder, rerun=False)


def test_the_report_holds_everything_and_draws_no_warning(report):
    folder, warnings = report
    assert warnings == []
    for source in notebook_sources(resource("notebooks")):
        page = (folder / f"notebooks/{source.stem}.html").read_text(encoding="utf-8")
        tags = [cell.metadata.get("tags", []) for cell in read_stored(source).cells]
        assert page.count("Show the code") == sum("hide-input" in t for t in tags)
        assert (folder / f"notebooks/{source.stem}.ipynb").is_file()
    for document in resource("docs").glob("*.md"):
        assert (folder / f"docs/{document.stem}.html").is_file()
    api = (folder / "api.html").read_text(encoding="utf-8")
    assert [x for x in purecl_nb.__all__ if f'id="purecl_nb.{x}"' not in api] == []


def test_a_figure_keeps_its_alternative_text(report):
    page = (report[0] / "notebooks/13_temperature.html").read_text(encoding="utf-8")
    assert 'alt="Left: the TT error' in page


def test_every_page_of_the_report_is_sound(report, browser):
    assert faults_of(report[0], browser) == []


def test_the_slider_shows_one_frame_at_a_time(report, browser):
    page = browser.new_page(offline=True)
    page.goto((report[0] / "notebooks/03_cg_optimization.html").as_uri())
    shown = page.locator(".slider img:visible")
    first = shown.get_attribute("src")
    page.locator(".slider input").press("End")
    assert shown.count() == 1 and shown.get_attribute("src") != first


def test_an_answer_is_folded_until_it_is_asked_for(report, browser):
    page = browser.new_page(offline=True)
    page.goto((report[0] / "notebooks/06_finite_differences.html").as_uri())
    answers = page.locator("details.answer")
    output = answers.first.locator(".cell_output")
    assert answers.count() == 3 and not output.is_visible()
    answers.first.locator("summary").click()
    assert output.is_visible()


def test_the_browser_check_finds_planted_faults(tmp_path, browser):
    page = r"""# Faults

$\frac{1}$ and $\nosuchmacro$

<a href="absent.html">a</a> <a href="#absent">b</a> <img src="../absent.png">
"""
    page += f"\n$${' + '.join(40 * 'x')}$$\n"
    build_site(tmp_path, {"index.md": page})
    faults = "\n".join(faults_of(tmp_path, browser))
    assert faults.count("broken link") == 2 and "clipped at 1280" in faults
    for text in ("Missing argument", "undefined macro", "missing image", "outside"):
        assert text in faults
