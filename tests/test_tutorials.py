"""Every notebook in tutorials/ is stored clean, runs without errors or warnings, and draws a figure."""

import json
import re
import sys
from pathlib import Path

import pytest

nbformat = pytest.importorskip("nbformat")
nbclient = pytest.importorskip("nbclient")
pytest.importorskip("ipykernel")

pytestmark = pytest.mark.tutorials

FOLDER = Path(__file__).parents[1] / "tutorials"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

PROGRESS_BAR = re.compile(r"[\w ,=.-]*: +(\d+%\|.*\| )?\d+\S* .*\[[\d:]+.*\]")
FONT_CACHE_NOTE = "Matplotlib is building the font cache; this may take a moment."
WARNING = re.compile(r"Warning:|WARNING")


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def complaints(outputs):
    """Warnings in printed text or tables, and all of standard error but notes of progress.

    A notebook that teaches a warning catches it and prints its message.
    """
    errors = "".join(output["text"] for output in outputs if output.get("name") == "stderr")
    lines = [line.strip() for line in errors.splitlines()]
    found = [line for line in lines if line and line != FONT_CACHE_NOTE and not PROGRESS_BAR.fullmatch(line)]
    texts = [output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs]
    return found + [text for text in texts if WARNING.search(text)]


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """The name of a kernel that is this interpreter, with none of the user's settings."""
    name = "hepcount-tutorials"
    folder = tmp_path / "jupyter" / "kernels" / name
    folder.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (folder / "kernel.json").write_text(json.dumps({"argv": command, "display_name": name, "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    return name


def test_the_index_lists_every_notebook():
    listed = re.findall(r"\]\(([^)]+\.ipynb)\)", (FOLDER / "README.md").read_text(encoding="utf-8"))
    assert NOTEBOOKS
    assert listed == [path.name for path in NOTEBOOKS]


def test_warnings_are_told_from_progress_bars():
    bar = {"name": "stderr", "text": "\rcoverage:  50%|##  | 8/16 [00:02<00:02,  4.00 batches/s]\r      \r"}
    assert not complaints([bar, {"name": "stdout", "text": "95% limit: 3.0\n"}])
    assert complaints([bar, {"name": "stderr", "text": "worker failed\n"}])
    assert complaints([{"data": {"text/plain": "WARNING: the chains mixed poorly"}}])


@each_notebook
def test_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not outputs_of(notebook)
    assert all(cell.get("execution_count") is None for cell in notebook.cells)


@each_notebook
def test_runs_without_warnings_and_draws(path, kernel, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    if any("from dask" in cell.source for cell in notebook.cells):
        pytest.importorskip("distributed")
    nbclient.NotebookClient(notebook, kernel_name=kernel, timeout=180).execute(cwd=str(tmp_path))
    outputs = outputs_of(notebook)
    assert not complaints(outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs), "the notebook draws no figure"
