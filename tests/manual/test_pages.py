"""The manual's code runs, its configs are valid, its links work and no key is left out."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from sigstream.config import keys as config
from sigstream.config.file import check_config
from sigstream.streams.route import build_routes

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("examples/*/*.md"))]


def name(page):
    return str(page.relative_to(ROOT))


def blocks(language):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [
        pytest.param(block, id=f"{name(page)}-{index}")
        for page in PAGES
        for index, block in enumerate(pattern.findall(page.read_text()))
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_runs(code, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("text", blocks("toml"))
def test_configs_are_valid(text):
    assert build_routes(check_config(tomllib.loads(text)))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_a_tables_rows_are_all_as_wide(page):
    for table in re.findall(r"(?:^\|.*\n)+", page.read_text(), re.MULTILINE):
        assert len({len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}) == 1, table


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [name(page) for page in ROOT.glob("docs/*.md") if f"({name(page)})" not in readme] == []


@pytest.mark.parametrize(
    ("page", "table"),
    [
        ("configuration", config.MqttSettings),
        ("configuration", config.HttpSettings),
        ("configuration", config.StateSettings),
        ("configuration", config.HomeAssistantSettings),
        ("configuration", config.ServiceLimits),
        ("workers", config.WorkerSettings),
        ("pipelines", config.PipelineSettings),
    ],
)
def test_every_key_of_the_service_is_defined_in_a_table(page, table):
    cells = " ".join(re.findall(r"^\|[^|]*", (ROOT / f"docs/{page}.md").read_text(), re.MULTILINE))
    keys = table.model_fields.keys() - {"stages"}  # A section of its own defines that one.
    assert [key for key in keys if f"`{key}`" not in cells] == []
