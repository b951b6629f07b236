"""What each released format stored still opens, whole. The files in `format_*` are never to be written again."""

from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
from systems import close, refused

import dimerode as dm
from dimerode.cli import main
from dimerode.execution import resume

STORED = Path(__file__).parent / "format_1"
DIMER = dm.Network({("A", "B"): "J*cos(t)"})
SWEEP = np.linspace(0.5, 1.5, 32)


def assert_the_studys_answer(result):
    area, left = result.J * np.sin(result.w * result.time) / result.w, np.exp(-0.5 * result.time)
    close(result.amplitude.sel(site="B") + 1j * np.sin(area) * np.sqrt(left), 0)
    close(result["<z>"] - np.cos(2 * area) * left, 0)
    assert result.flow.sizes == {"w": 2, "sample": 2, "time": 3, "dimer": 1, "port": 2}
    assert result.port_site.values.tolist() == [["A", "B"]]


def swept(store):
    return dm.simulate(DIMER, "A", 1, params={"J": SWEEP}, execution=dm.Execution(workers=1, store=store))


def averaged(store, seed=None):
    ensemble, execution = dm.Ensemble(32, seed, average=True), dm.Execution(workers=1, store=store)
    return dm.simulate(DIMER, "A", 1, params={"J": dm.Normal(1, 0.1)}, ensemble=ensemble, execution=execution)


@pytest.fixture
def stores(tmp_path):
    """`finished.zarr` and `half.zarr` of `swept`, and `half_mean.zarr` of `averaged`. A half is two batches of four."""
    with ZipFile(STORED / "stores.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.fixture
def computed(monkeypatch):
    """The first member of each batch that is computed for a store."""
    firsts, compute = [], resume.compute
    monkeypatch.setattr(resume, "compute", lambda job, start, *rest: firsts.append(start) or compute(job, start, *rest))
    return firsts


def test_a_result_opens_and_is_recomputed_from_itself():
    result = dm.load(STORED / "result.nc")
    assert (result.attrs["dimerode_format"], result.attrs["title"]) == (1, "A driven dimer that decays")
    assert_the_studys_answer(result)
    assert main(["rerun", str(STORED / "result.nc")]) == 0


def test_a_study_file_runs():
    assert_the_studys_answer(dm.run_study(STORED / "study.toml"))


def test_a_finished_store_opens(stores):
    close(dm.load(stores / "finished.zarr").amplitude.sel(site="B", time=1), -1j * np.sin(SWEEP * np.sin(1)))


def test_an_unfinished_sweep_resumes(stores, computed):
    with refused("2 of its 4"):
        dm.load(stores / "half.zarr")
    close(swept(stores / "half.zarr").amplitude.sel(site="B", time=1), -1j * np.sin(SWEEP * np.sin(1)))
    assert computed == [16, 24]


def test_an_unfinished_mean_resumes_with_its_seed(stores, computed):
    resumed, afresh = averaged(stores / "half_mean.zarr"), averaged(None, seed=7)
    assert computed == [16, 24]
    for name in ("amplitude", "amplitude_sem"):
        close(resumed[name], afresh[name])
