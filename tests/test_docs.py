import re
import tomllib
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel

from stream_detector.config.base import validated
from stream_detector.config.root import Config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def keys_of(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield field.alias or name
            yield from keys_of(field.annotation)
    for inner in get_args(kind):
        yield from keys_of(inner)


def test_every_link_leads_to_a_file():
    links = [
        page.parent / link
        for page in PAGES
        for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for link in links if not link.exists()] == []


def test_every_setting_is_in_the_manual():
    words = set(re.findall(r"\w+", "".join(page.read_text() for page in PAGES)))
    assert set(keys_of(Config)) - words == set()


@pytest.mark.parametrize("page", ["alerting.md", "configuration.md"])
def test_the_examples_of_settings_are_valid(page):
    configs = [validated(Config, tomllib.loads(b)) for b in blocks(ROOT / "docs" / page, "toml")]
    assert configs
    assert all(config.rules or config.metrics for config in configs)


def test_the_python_example_runs(capsys):
    [example] = blocks(ROOT / "docs/python.md", "python")
    exec(example, {})
    assert capsys.readouterr().out.startswith("12 is ")
