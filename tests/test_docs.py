import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from stream_detector.config.base import validated
from stream_detector.config.root import Config

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
FENCE = r"^```{}\n(.*?)^```"


def blocks(page, language):
    return re.findall(FENCE.format(language), page.read_text(), re.DOTALL | re.MULTILINE)


def prose(page):
    return re.sub(FENCE.format(r"\w*"), "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """The fragments that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def reference():
    command = [sys.executable, ROOT / "scripts/reference", "--print"]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def test_every_link_leads_to_a_file_and_a_heading():
    links = [
        (page.name, page.parent / file if file else page, anchor)
        for page in PAGES
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))
    ]
    assert links
    broken = [
        f"{name} -> {target.name}#{anchor}"
        for name, target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert not broken, "\n".join(broken)


def test_the_reference_is_what_the_code_says(reference):
    is_current = (ROOT / "docs/reference.md").read_text() == reference
    assert is_current, "docs/reference.md is out of date: run scripts/reference"


def test_every_setting_and_option_has_a_meaning(reference):
    assert re.findall(r"^\| (`.*?`) .*\|  \|$", reference, re.MULTILINE) == []


def test_the_examples_of_settings_are_valid(tmp_path):
    """TOML that has none of our keys is another program's, such as Telegraf's."""
    examples = [(page, tomllib.loads(text)) for page in PAGES for text in blocks(page, "toml")]
    ours = [
        (page, tables)
        for page, tables in examples
        if tables.keys() & Config.model_fields.keys() and "sinks" not in tables
    ]
    assert len(ours) > 10
    (stand_in := tmp_path / "file").write_text("BEGIN:VCALENDAR\nEND:VCALENDAR\n")
    for page, tables in ours:
        validated(Config, with_files(tables, stand_in), page.name)


def with_files(given, stand_in):
    """Certificates and calendars must exist when settings are read."""
    if not isinstance(given, dict):
        return [with_files(item, stand_in) for item in given] if isinstance(given, list) else given
    return {
        key: stand_in if key.endswith(("_file", "calendar")) else with_files(value, stand_in)
        for key, value in given.items()
    }


def test_the_python_examples_run(capsys):
    names = {}
    for example in blocks(ROOT / "docs/python.md", "python"):
        exec(example, names)
    assert capsys.readouterr().out.startswith("12 is ")
