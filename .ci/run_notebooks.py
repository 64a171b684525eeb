"""Execute the notebooks (all, or those named); with --save, keep their outputs."""

import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parent.parent
NEEDS = {
    "dti": "dti/dti.csv",
    "gait": "gait/gait.csv",
    "walking": "walking/walking.csv",
    "survival": "ovarian/ovarian.csv",
}

data = Path(os.environ.setdefault("BAYESFD_DATA", str(ROOT.parent / "shared" / "data")))
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
names = [argument for argument in sys.argv[1:] if argument != "--save"]


def tidy(cell):
    """Drop progress bars, and the path of the file that a warning starts with."""
    for output in cell.outputs:
        if output.get("name") == "stderr":
            text = re.sub(r"[^\n]*\r", "", output["text"])
            output["text"] = re.sub(r"(?m)^\S+:\d+: (\w+Warning:.*)\n.*\n", r"\1\n", text)
            if "could not link to a BLAS" in text:  # of the machine, not the analysis
                output["text"] = ""
    cell.outputs = [output for output in cell.outputs if output.get("text", "-").strip()]


for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
    if names and path.stem not in names:
        continue
    if path.stem in NEEDS and not (data / NEEDS[path.stem]).exists():
        print(f"{path.name}: skipped, as BAYESFD_DATA has no {NEEDS[path.stem]}")
        continue
    notebook = nbformat.read(path, 4)
    client = NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True)
    client.execute(cwd=path.parent)
    print(f"{path.name}: ran", flush=True)
    if "--save" in sys.argv:
        for cell in notebook.cells:
            if cell.cell_type == "code":
                tidy(cell)
        nbformat.write(notebook, path)
