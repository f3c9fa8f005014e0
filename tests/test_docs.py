"""The manual's examples run and print what it shows, its links work, and it misses nothing."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gpu_pasr
from gpu_pasr.cli import main

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)([^\n]*)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+\.?\d*")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    return [(block[2], block[4]) for block in BLOCK.finditer(page.read_text())]


def layout(text):
    """The words of an output. Its numbers can differ a little between operating systems."""
    return "".join(NUMBER.sub("#", text).split())


@pytest.mark.filterwarnings("error::gpu_pasr.PASRWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if "python" in dict(blocks(p))], ids=name_of)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """A page's Python blocks share a namespace, and a text block is part of the last one's output.

    Of its shell lines, the `gpu-pasr` ones are run.
    """
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace, printed = {"__name__": "__main__"}, ""
    for language, source in blocks(page):
        if language == "python":
            exec(compile(source, page.name, "exec"), namespace)
            printed = capsys.readouterr().out
        elif language == "text":
            assert layout(printed).startswith(layout(source)), printed
            shown = [float(number) for number in NUMBER.findall(source)]
            found = [float(number) for number in NUMBER.findall(printed)]
            assert found[: len(shown)] == pytest.approx(shown, rel=0.05), printed
        elif language == "sh":
            for line in source.splitlines():
                if line.startswith("gpu-pasr"):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line
    plt.close("all")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", BLOCK.sub("", page.read_text())):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_source_names_only_pages_that_exist():
    files = [
        file for name in ("gpu_pasr", "bench", "examples") for file in (ROOT / name).rglob("*.py")
    ]
    named = {page for file in files for page in re.findall(r"docs/[\w/-]+\.md", file.read_text())}
    assert named
    assert [page for page in named if not (ROOT / page).exists()] == []


def test_the_readme_lists_every_guide():
    readme = PAGES[0].read_text()
    guides = [name_of(page) for page in DOCS.glob("*.md") if page.name != "index.md"]
    assert [guide for guide in guides if guide not in readme] == []


def test_the_reference_lists_every_public_name():
    reference = "".join(page.read_text() for page in (DOCS / "api").glob("*.md"))
    public = {name for name in gpu_pasr.__all__ if name != "datasets"}
    for module in ("datasets", "plot"):
        public |= {f"{module}.{name}" for name in getattr(gpu_pasr, module).__all__}
    assert set(re.findall(r"^::: gpu_pasr\.(\S+)", reference, re.MULTILINE)) == public
