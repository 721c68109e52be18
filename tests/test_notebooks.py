"""Runs each notebook at a small size, and then checks in its kernel what its prose claims."""

import os
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
CLAIMS = {
    "1_quick_start": """
assert 28 < plain_mean / 12 < 33 and abs(result.estimate - 12) < 0.05
assert sorted(dm.suspects(local).chunks) == [["flow/c/11"], ["flow/c/27"], ["flow/c/40"]]
assert sweep.estimate[0] > 100 and sweep.estimate[-1] < 11.85
assert (abs(sweep.estimate[1:-1] - 12) < 0.06).all()
""",
    "2_real_data": """
assert (abs(sweeps["random"].estimate - 12.639) < 0.2).all()
assert (sweeps["contiguous"].estimate.diff("k") < 0).all()
assert (climate.n_flagged[12:24, 15:35] > 0).all() and climate.bound_valid.mean() < 0.5
assert abs(climate.estimate - clean.mean("time")).max() < 0.5
""",
    "3_beyond_the_mean": """
np.testing.assert_allclose(line.estimate, [300, 12, -5], rtol=0.01)
assert least_squares[1] > 24 and merged["mean"].estimate > 12
assert abs(merged["median"].estimate - 6) < 0.05
assert abs(table.sum(axis=1)["geometric"] - 1) < 1e-9 < abs(table.sum(axis=1)["median"] - 1)
""",
    "4_laptop_to_hpc": """
assert on_client.estimate == on_threads.estimate
assert abs(resumed.estimate - on_threads.estimate) < 1e-12
assert 0 < calls_after_kill < 40
assert list(dm.suspects(local).reason) == ["unreadable", "absent"]
""",
    "5_paper_experiments": """
assert comparison["Pareto(2.1)"].shape == (RUNS, 3)
assert abs(curves["2^20"].bound[0.5] - 0.00525715) < 1e-8
assert curves["2^20"]["median error"][0.8] > 10 * curves["2^20"]["median error"][0.3]
assert (coverage(0.95).loc["mean", "true σ"].iloc[1:] < 0.1).all()
""",
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Commit it without outputs."
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    monkeypatch.setenv("MOM_RUNS", "3")
    monkeypatch.setenv("MOM_FIGURES", str(tmp_path))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    # The kernel must be this Python, whatever kernels the user has installed.
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    NotebookClient(notebook, timeout=240, resources={"metadata": {"path": tmp_path}}).execute()


def test_no_notebook_is_missing():
    assert [path.stem for path in NOTEBOOKS] == list(CLAIMS)
