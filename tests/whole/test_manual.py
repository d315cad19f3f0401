"""The manual's code runs, its links lead somewhere, and its reference is whole."""

import inspect
import os
import re
import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT, execute

import sable_hpc as sb
from sable_hpc.benchmark.espresso import ONE_CORE
from sable_hpc.io.case import schema

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def code_of(text, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL))


QUESTIONS = [page for page in PAGES if page.read_text().partition("\n")[0].endswith("?")]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page.read_text(), "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path):
    folder = shutil.copytree(DOCS / "examples", tmp_path / "examples")
    done = execute(command=[sys.executable, "-c", code_of(page.read_text(), "python")], cwd=folder)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_figure(tmp_path, monkeypatch):
    nbformat, nbclient = map(pytest.importorskip, ("nbformat", "nbclient"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(DOCS / "examples" / "silicon.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path))
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in each for each in shown) == 1 and sb.load(tmp_path / "si.h5").inversions


@pytest.mark.slow
@pytest.mark.parametrize("page", QUESTIONS, ids=lambda page: page.name)
def test_each_questions_example_runs(page, solids, tmp_path):
    script = code_of(page.read_text(), "sh")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for program in ("pw.x", "mpiexec"):
        if program in script and not shutil.which(program, path=path):
            pytest.skip(f"needs {program}")
    variables = {"PATH": path, "ESPRESSO_PSEUDO": str(solids / "pseudos" / "pbe"), "QMC": str(solids / "qmc")}
    folder = shutil.copytree(DOCS / "examples", tmp_path / "examples")
    done = execute(command=["bash", "-ec", script], cwd=folder, environment=variables | ONE_CORE)
    assert script and done.returncode == 0, done.stderr


def test_links_lead_to_files():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("name", sorted(set(sb.__all__) - {"__version__"}))
def test_each_public_name_is_in_the_reference_with_its_arguments(name):
    assert re.search(rf"^::: .*\.{name}$", (DOCS / "api.md").read_text(), re.MULTILINE)
    public = getattr(sb, name)
    if inspect.isfunction(public) or "Args:" in public.__doc__:
        arguments = [each for each in inspect.signature(public).parameters if not each.startswith("_")]
        assert [each for each in arguments if not re.search(rf"\b{each}[:`]", public.__doc__)] == []


def test_each_key_of_a_case_is_in_the_manual():
    tables = [
        each for each in vars(schema).values() if inspect.isclass(each) and issubclass(each, schema.Table)
    ]
    text = (DOCS / "case-file.md").read_text()
    keys = {key for table in tables for key in table.model_fields}
    assert len(keys) > 50 and [key for key in keys if not re.search(rf"[`\[. ]{key}(`|]| =)", text)] == []
