"""The manual's examples and the notebooks run, and its links lead somewhere."""

import re
from pathlib import Path

import nbformat
import pandapower as pp
import pytest
from feeders import feeder, pandapower_net
from nbclient import NotebookClient

import pp_impedance_est as pie

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.fixture(scope="module")
def inputs():
    readings = pie.simulate(pandapower_net(feeder(poles=3)), 200, field=True)
    return {
        "network.json": pp.to_json(pandapower_net(feeder(poles=3).spoiled())),
        "meters.csv": readings.to_csv(index=False),
        "manifest.csv": "name,network,meters\nelm,network.json,meters.csv\n",
    }


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples(page, inputs, tmp_path, monkeypatch):
    for name, text in inputs.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"pie": pie}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), names)
    verdict = names["result"].verdict if "result" in names else names["table"].verdict.item()
    assert verdict in ("improved", "doubtful")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert target.startswith("https:") or linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, monkeypatch):
    def plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    committed = plots(notebook)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert plots(notebook) == committed > 0
