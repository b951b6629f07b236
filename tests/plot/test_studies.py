"""The studies check their own physics. These tests check that a disagreement cannot pass unseen."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_a_number_that_disagrees_fails_the_command_and_the_other_studies_still_run(tmp_path):
    studies = tmp_path / "studies"
    studies.mkdir()
    for name in ("__main__.py", "report.py"):
        shutil.copy(ROOT / "studies" / name, studies)
    script = "from report import *\nr = Report('{}')\nr.compare('x', [1, {}], 1, 0.1)\nr.finish(plt.figure())"
    values = {"diamond": "1.2", "anderson": "np.nan", "diffusion": "1.05"}
    for name, value in values.items():
        (studies / f"{name}.py").write_text(script.format(name, value))
    done = subprocess.run([sys.executable, "-m", "studies", *values], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "FAILED: diamond, anderson." in done.stdout
    assert {path.stem for path in (studies / "output").iterdir()} == set(values)


def test_every_study_is_run_by_the_command_and_shown_in_the_gallery():
    scripts = {path.stem for path in (ROOT / "studies").glob("*.py") if 'Report("' in path.read_text("utf-8")}
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert scripts == set(re.findall(r"python studies/(\w+)\.py", gallery))
    for name in scripts:
        assert f'"{name}"' in (ROOT / "studies" / "__main__.py").read_text("utf-8")
        assert f"(figures/{name}.png)" in gallery
        assert (ROOT / "docs" / "figures" / f"{name}.png").stat().st_size < 150_000
