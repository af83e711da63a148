"""Run the notebooks and store their outputs: `python notebooks/refresh.py [notebook ...]`.

Each runs from top to bottom in an empty folder. One that fails or warns is left as it was.
"""

import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image

METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def smaller(png):
    """With a palette, which makes the image a third of the size."""
    image, content = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(content, "png", optimize=True)
    return base64.b64encode(content.getvalue()).decode()


def worth_keeping(outputs):
    """Without the progress bars, which have cleared themselves away."""
    for output in outputs:
        data = output.get("data", {})
        if "image/png" in data:
            data["image/png"] = smaller(data["image/png"])
        if output.output_type == "stream":
            output.text = "\n".join(line.rpartition("\r")[2] for line in output.text.replace("\r\n", "\n").split("\n"))
            if not output.text.strip():
                continue
        if "application/vnd.jupyter.widget-view+json" not in data:
            yield output


def refresh(path):
    """What went wrong, if anything did."""
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        options = {"record_timing": False, "coalesce_streams": True, "resources": {"metadata": {"path": folder}}}
        try:
            NotebookClient(notebook, timeout=600, **options).execute()
        except CellExecutionError as error:
            return re.sub(r"\x1b\[[\d;]*m", "", str(error))  # without its colours
    for cell in notebook.cells:
        if cell.cell_type == "code":
            if warned := [output.text for output in cell.outputs if output.get("name") == "stderr"]:
                return "".join(warned)
            cell.outputs, cell.metadata = list(worth_keeping(cell.outputs)), {}
    notebook.metadata = METADATA
    nbformat.write(notebook, path)
    return None


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)  # the kernel then draws inline
    if "EPIOCP_DATA" in os.environ:  # the tests' folder of real case counts spares a download
        os.environ.setdefault(
            "EPIOCP_CASES", str(Path(os.environ["EPIOCP_DATA"], "countries-aggregated.csv").resolve())
        )
    failed = False
    for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
        fault = refresh(path)
        print(
            f"{path.name}: " + (f"not refreshed\n{fault}" if fault else f"{path.stat().st_size // 1000} kB"), flush=True
        )
        failed |= fault is not None
    sys.exit(failed)
