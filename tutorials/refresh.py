"""Execute the tutorials and store their outputs: ``python tutorials/refresh.py [NOTEBOOK ...]``.

A notebook that fails or warns is left as it was. tests/test_tutorials.py runs the same code, and stores nothing.
"""

import argparse
import base64
import hashlib
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))

PROGRESS_BAR = re.compile(r"[\w ,=.-]*: +(\d+%\|.*\| )?\d+\S* .*\[[\d:]+.*\]")
FONT_CACHE_NOTE = "Matplotlib is building the font cache; this may take a moment."
WARNING = re.compile(r"Warning:|WARNING")
# A home or temporary folder, an installed package, or an address in memory.
OF_ONE_MACHINE = re.compile(r"(?<![\w.])/(home|Users|root|tmp|var|private)/|\b[A-Z]:\\|site-packages| at 0x[0-9a-f]+")


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def complaints(outputs):
    """Warnings and paths in printed text or tables, and all of standard error but notes of progress.

    A notebook that teaches a warning catches it and prints its message.
    """
    errors = "".join(output["text"] for output in outputs if output.get("name") == "stderr")
    lines = [line.strip() for line in errors.splitlines()]
    found = [line for line in lines if line and line != FONT_CACHE_NOTE and not PROGRESS_BAR.fullmatch(line)]
    texts = [output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs]
    return found + [text for text in texts if WARNING.search(text) or OF_ONE_MACHINE.search(text)]


def metadata(notebook):
    """All that is stored about a notebook. The digest tells whether its code was edited after it last ran."""
    code = "\0".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    return {
        "code_digest": hashlib.sha256(code.encode()).hexdigest()[:16],
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python", "pygments_lexer": "ipython3"},
    }


def execute(path):
    """The notebook as this interpreter runs it in an empty folder, with none of the user's Jupyter settings."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=600, record_timing=False)
    with tempfile.TemporaryDirectory() as folder:
        connection = {} if os.name == "nt" else {"transport": "ipc", "ip": str(Path(folder, "kernel"))}
        # With no folder to search, the only kernel is ipykernel's own.
        client.km = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **connection)
        settings = {
            "IPYTHONDIR": str(Path(folder, "ipython")),
            "MPLBACKEND": "module://matplotlib_inline.backend_inline",
            "OPENBLAS_NUM_THREADS": "1",
            "TQDM_DISABLE": "1",
        }
        return client.execute(cwd=folder, env=os.environ | settings, cleanup_kc=True)


def with_palette(png):
    """A base64 PNG in 256 colours, which is a third of the size, and without the name of the program that drew it."""
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    packed = io.BytesIO()
    # Maximum coverage keeps the colours of thin lines; refining it by k-means keeps large areas from taking a tint.
    image = image.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1000, dither=Image.Dither.NONE)
    image.save(packed, "png", optimize=True)
    return base64.b64encode(packed.getvalue()).decode()


def clean(notebook):
    """Remove what differs from run to run, and shrink the figures."""
    notebook.metadata = nbformat.from_dict(metadata(notebook))
    for cell in notebook.cells:
        cell.metadata = {}
        if cell.cell_type != "code":
            continue
        kept = []
        for output in cell.outputs:
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = with_palette(output.data["image/png"])
            # Where printed text is cut into pieces depends on timing.
            if output.get("name") == "stdout" and kept and kept[-1].get("name") == "stdout":
                kept[-1].text += output.text
            elif output.get("name") != "stderr":
                kept.append(output)
        cell.outputs = kept


def refresh(path):
    """Run one notebook and store it, unless something is wrong. Returns what is wrong."""
    try:
        notebook = execute(path)
    except CellExecutionError as error:
        return [str(error)]
    if found := complaints(outputs_of(notebook)):
        return found
    clean(notebook)
    draft = path.with_suffix(".draft")
    nbformat.write(notebook, draft)
    draft.replace(path)
    return []


def main():
    parser = argparse.ArgumentParser(description="Execute the tutorials and store their outputs.")
    parser.add_argument("notebooks", nargs="*", type=Path, default=NOTEBOOKS, help="by default, all")
    failed = False
    for path in parser.parse_args().notebooks:
        found = refresh(path)
        print(f"{path.name}: {'NOT STORED' if found else 'stored'}", *found, sep="\n", flush=True)
        failed |= bool(found)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
