"""The manual's examples, run page by page in an empty folder.

A block whose first line is `# name.ext` is saved under that name. Each `pharmaflow` line of a shell block is run, and
each other Python block is executed.
"""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

from tools.reference import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_work(page, cli):
    names = {"__name__": "example"}
    for language, text in blocks(page):
        if named := re.match(r"# ([\w-]+\.(?:toml|csv|py))\n", text):
            Path(named[1]).write_text(text[named.end() :] if language == "csv" else text, encoding="utf-8")
        elif language == "toml":
            assert tomllib.loads(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                if line.startswith("pharmaflow "):
                    done = cli(*shlex.split(line, comments=True)[1:])
                    assert done.status == 0, f"{line}\n{done.out}{done.err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)\s]*))?\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "index.md"
    listed = set(re.findall(r"([\w-]+\.md)\)", index.read_text(encoding="utf-8")))
    assert {page.name for page in PAGES if page != index} <= listed


@pytest.mark.parametrize("name", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_every_file_and_folder_that_a_guide_to_the_code_names_exists(name):
    paths = re.findall(r"`([\w./]+(?:/|\.py|\.txt))`", (ROOT / name).read_text(encoding="utf-8"))
    assert paths
    assert [path for path in paths if not (ROOT / path).exists() and not (ROOT / "pharmaflow" / path).exists()] == []


def test_the_reference_matches_the_declarations():
    assert (ROOT / "docs" / "reference.md").read_text(encoding="utf-8") == reference(), "run `make reference`"
