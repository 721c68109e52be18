"""The Python examples of each page run as written, in order. A ``py`` fence is only shown."""

import re
from pathlib import Path

import pytest

import dask_mom as dm

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.filterwarnings("ignore::dask_mom.MomWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {"__name__": "__example__"}
    for example in EXAMPLE.finditer(text):
        line_numbers = "\n" * text.count("\n", 0, example.start(1))
        exec(compile(line_numbers + example[1], page, "exec"), names)
    assert names["dm"] is dm


def test_the_readme_prints_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    example = EXAMPLE.search(PAGES[0].read_text("utf-8"))[1]
    exec(example, {})
    assert capsys.readouterr().out.splitlines() == re.findall(
        r"^print.*  # (.*)", example, re.MULTILINE
    )


def test_the_reference_lists_every_public_name():
    listed = set(
        re.findall(r"^::: dask_mom\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    )
    assert listed - {"accessor"} == set(dm.__all__) - {"__version__"}
