"""Run notebooks and keep their new outputs: python notebooks/execute.py [NOTEBOOK]..."""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))
_WIDGET = "application/vnd.jupyter.widget-view+json"


def execute(path: Path, parameters: str = "") -> nbformat.NotebookNode:
    """Run a notebook in an empty folder, with code appended to its cell tagged `parameters`."""
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in cells:
        if parameters and "parameters" in cell.metadata.get("tags", ()):
            cell.source += f"\n{parameters}"
    with tempfile.TemporaryDirectory() as folder:
        runner = NotebookClient(notebook, record_timing=False, store_widget_state=False)
        runner.execute(cwd=folder)
    # A progress bar is dead without its kernel, and warnings name this machine's paths.
    for cell in cells:
        cell.outputs = [output for output in cell.outputs if _is_worth_keeping(output)]
    return notebook


def _is_worth_keeping(output: nbformat.NotebookNode) -> bool:
    shown = output.get("data", {})
    is_bar = _WIDGET in shown or shown == {"text/plain": ""}
    return output.get("name") != "stderr" and not is_bar


if __name__ == "__main__":
    for chosen in map(Path, sys.argv[1:] or NOTEBOOKS):
        nbformat.write(execute(chosen), chosen)
        print(f"executed {chosen.name}")
