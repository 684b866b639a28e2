"""The notebooks run from top to bottom, and show what their text says."""

import re

import pytest

from support import ROOT

nbclient = pytest.importorskip("nbclient", reason="`make test` installs the extra `docs`")
nbformat = pytest.importorskip("nbformat")

NOTEBOOKS = sorted((ROOT / "docs" / "notebooks").glob("*.ipynb"))
# What each notebook's text claims, as a last cell.
CLAIMS = {
    "meet-the-problem": """
assert net.utility(in_order) < net.utility(by_hand) < solution.utility
assert solution.optimal
""",
    "train-your-own-network": """
assert board["mine"].gap_to_bound < board["mine, untrained"].gap_to_bound / 3
assert board["mine"].gap_to_bound < board["random"].gap_to_bound / 5
""",
    "bring-your-own-research": """
assert board["careful_greedy"].gap_to_bound < board["max-weight"].gap_to_bound
assert abs(proved - claim.value) < 1e-6
assert again <= bound.value + 1e-8
""",
}

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def warnings_in(notebook):
    """Return the lines that went to standard error, but for the notice of compiling."""
    streams = [output.text for output in outputs_of(notebook) if output.get("name") == "stderr"]
    return [line for line in "".join(streams).splitlines() if "compiling" not in line]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs_of(notebook))


@each_notebook
def test_a_notebook_is_stored_as_one_clean_run_left_it(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert count_pictures(notebook) >= 2
    assert warnings_in(notebook) == []
    for output in outputs_of(notebook):
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"(?<![\w.])/\w+/", text), "an output has an absolute path"


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")  # so that the kernel shows figures, as it does for a user
    notebook = nbformat.read(path, as_version=4)
    stored_pictures = count_pictures(notebook)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert warnings_in(notebook) == []
    assert count_pictures(notebook) == stored_pictures
