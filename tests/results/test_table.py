import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dimerode as dm
from dimerode.results import table


@pytest.fixture
def run():
    rng = np.random.default_rng(2)
    return xr.Dataset(
        {
            "norm": ("time", rng.random(5)),
            "population": (("time", "site"), rng.random((5, 3))),
            "flow": (("time", "dimer", "port"), rng.random((5, 1, 2)) - 1j * rng.random((5, 1, 2))),
        },
        {"time": np.arange(5) / 3, "site": [-1, 2, 3], "dimer": ["2~3"], "port_site": (("dimer", "port"), [[2, 3]])},
        {"time_unit": "ps", "energy_unit": "1/cm"},
    )


def written(dataset, folder):
    dm.save(dataset, folder / "run.csv")
    return pd.read_csv(folder / "run.csv")


def test_each_point_is_a_row(run, tmp_path):
    run = run[["norm", "population"]].drop_attrs()
    expected = run.to_dataframe(["time", "site"]).reset_index()
    pd.testing.assert_frame_equal(written(run, tmp_path), expected, rtol=1e-13)


def test_sites_and_dimers_get_separate_rows_and_complex_numbers_two_columns(run, tmp_path):
    rows = written(run, tmp_path)
    sites, ports = rows[rows.site.notna()], rows[rows.dimer.notna()]
    assert (len(rows), len(sites), len(ports)) == (25, 15, 10)
    np.testing.assert_allclose(ports.flow_real + 1j * ports.flow_imag, run.flow.values.ravel(), rtol=1e-13)
    assert ports.port_site.tolist() == [2, 3] * 5
    assert ports.population.isna().all()
    assert set(rows.time_unit) == {"ps"}


@pytest.mark.parametrize("rows", [1, 2, 7])
def test_a_lazy_result_written_in_slabs_gives_the_same_table(run, tmp_path, monkeypatch, rows):
    whole = written(run, tmp_path)
    monkeypatch.setattr(table, "SLAB_ROWS", rows)
    pd.testing.assert_frame_equal(written(run.chunk(time=2), tmp_path), whole)


def test_a_result_of_single_numbers_is_one_row(tmp_path):
    assert written(xr.Dataset({"efficiency": 0.5}), tmp_path).to_dict("list") == {"efficiency": [0.5]}


def test_labels_and_names_never_become_formulas(tmp_path):
    labels = ["=A1", "+1", "-1~2", "@x", " =A1", "\tx", "'a", 'a,"b"\n=c', "β"]
    dm.save(xr.Dataset({"=SUM(A1)": ("site", -np.ones(9))}, {"site": labels}), tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with open(tmp_path / "run.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["site", "'=SUM(A1)"]
    assert rows == [["'" * (k < 7) + label, "-1.0"] for k, label in enumerate(labels)]
