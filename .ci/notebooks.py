"""Execute the notebooks with this interpreter, and exit with 1 if any fails."""

import argparse
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode

ROOT = Path(__file__).resolve().parent.parent
CELL_TIMEOUT = 300  # seconds; a whole notebook should take under two minutes

# A saved widget is blank without its state. Without ipywidgets, a progress bar is plain text.
HIDE_WIDGETS = "--IPKernelApp.exec_lines=import sys; sys.modules['ipywidgets'] = None"
# Colab has imported these before the first cell runs, so that cell must not replace them.
PRELOAD = "--IPKernelApp.exec_lines=import numpy, matplotlib.pyplot"
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
# Two or more components from the root, the home directory or a drive, but not those of a URL.
LOCAL_PATH = re.compile(r"(?<![\w/.])(?:~?/[\w.-]+/|[A-Za-z]:\\)[\w.-]\S*")


def execute(path: Path, *, widgets: bool) -> NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook,
        kernel_name="python3",
        timeout=CELL_TIMEOUT,
        record_timing=False,
        store_widget_state=False,
        coalesce_streams=True,
        extra_arguments=[PRELOAD] if widgets else [HIDE_WIDGETS],
        resources={"metadata": {"path": str(path.parent)}},
    )
    # With no directory to search, "python3" can only mean this interpreter's kernel.
    client.create_kernel_manager().kernel_spec_manager = KernelSpecManager(kernel_dirs=[])
    return client.execute()


def local_paths(notebook: NotebookNode) -> Iterator[str]:
    """The paths that the outputs show. A warning shows one too."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            texts = [v for kind, v in output.get("data", {}).items() if kind.startswith("text/")]
            for text in (output.get("text", ""), *texts):
                yield from LOCAL_PATH.findall(text)


def run(path: Path, *, save: bool) -> str | None:
    """Execute one notebook, and say what went wrong, if anything."""
    try:
        notebook = execute(path, widgets=not save)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return str(error)
    if save:
        if paths := sorted(set(local_paths(notebook))):
            return f"Not saved, because the outputs show local paths: {', '.join(paths)}"
        notebook.metadata = nbformat.from_dict(METADATA)
        for cell in notebook.cells:
            cell.metadata.pop("execution", None)
        nbformat.write(notebook, path)
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="by default, all of notebooks/")
    parser.add_argument("--save", action="store_true", help="write the outputs back")
    options = parser.parse_args()
    paths = options.paths or sorted((ROOT / "notebooks").glob("*.ipynb"))
    if not paths:
        parser.error("there are no notebooks")
    failed = False
    for path in paths:
        start = time.perf_counter()
        problem = run(path, save=options.save)
        verdict = "ok" if problem is None else f"FAILED\n{problem}"
        print(f"{path.name} ({time.perf_counter() - start:.0f} s): {verdict}", flush=True)
        failed |= problem is not None
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
