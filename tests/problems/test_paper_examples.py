"""The command that regenerates the figures, at its quick sizes."""

import subprocess
import sys
from pathlib import Path

import matplotlib.image
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "paper"
PICTURES = {
    "retraction_orders",
    "optimal_and_classic",
    "gradient_descent",
    "rank_discovery",
    "oscillators",
    "advection_diffusion",
    "fisher_kpp",
}


def regenerate(*arguments):
    return subprocess.run([sys.executable, EXAMPLE, *arguments], capture_output=True, text=True)


def rows(path):
    lines = path.read_text(encoding="utf-8").splitlines()[2:]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


@pytest.mark.slow
def test_quick_mode_writes_every_picture_and_table(tmp_path):
    done = regenerate(tmp_path, "--quick")
    assert done.returncode == 0, done.stderr
    assert {path.stem for path in tmp_path.glob("*.png")} == PICTURES
    for name in PICTURES:
        assert matplotlib.image.imread(tmp_path / f"{name}.png").std() > 0.01
    [[_, true_rank, found, error]] = rows(tmp_path / "rank_discovery.md")
    assert found == true_rank and float(error) < 1e-6
    assert all(float(cell) < 0.01 for cell in rows(tmp_path / "oscillators.md")[0][2:7])
    assert [row[0] for row in rows(tmp_path / "advection_diffusion.md")] == ["5", "15"]
    assert all(float(row[1].split()[0]) < 1e-5 for row in rows(tmp_path / "fisher_kpp.md"))


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "taken").write_text("kept")
    done = regenerate(tmp_path / "taken", "--quick")
    assert done.returncode == 2 and "cannot write" in done.stderr
    assert (tmp_path / "taken").read_text() == "kept"
