"""Matrix Market, NumPy, GraphML and GML files, honest and not."""

import io
import zipfile

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite

import dimerode as dm
from dimerode.readers.network import parse_network

H = np.array([[1, 2 - 1j, 0], [2 + 1j, 0, 3], [0, 3, -4]])
BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"


def saved(save, *args, **keywords):
    stream = io.BytesIO()
    save(stream, *args, **keywords)
    return stream.getvalue()


def read(data, **keywords):
    return parse_network(data.encode() if isinstance(data, str) else data, "h", **keywords).network


def npy_header(shape):
    return saved(np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape})


def zipped(stream, **members):
    with zipfile.ZipFile(stream, "w") as archive:
        for name, data in members.items():
            archive.writestr(f"{name}.npy", data)


@pytest.mark.parametrize("matrix", [H, H.real, H.real.astype(int), H.real != 0])
@pytest.mark.parametrize(
    "write",
    [
        lambda m: saved(np.save, m),
        lambda m: saved(np.save, np.asfortranarray(m)),
        lambda m: saved(np.save, np.triu(m)),
        lambda m: saved(np.save, m.ravel()),
        lambda m: saved(np.savez_compressed, m),
        *(lambda m, f=f: saved(sparse.save_npz, sparse.coo_array(m).asformat(f)) for f in ("csr", "csc", "coo", "dia")),
        lambda m: saved(mmwrite, m + 0),
        lambda m: saved(mmwrite, sparse.coo_array(m + 0)),
        lambda m: saved(mmwrite, sparse.coo_array(m + 0), symmetry="general"),
    ],
)
def test_a_saved_matrix_comes_back(matrix, write):
    assert np.array_equal(read(write(matrix)).matrix().toarray(), matrix)


def test_matrix_market_takes_every_spelling_of_a_number():
    text = BANNER + "% c\n\n3 3 3\n1 1 1.5D+02\n2\t1  −2,5\n3 2 +4"
    network = read(text.replace("\n", "\r\n").encode("utf-16"))
    assert network.matrix().toarray().tolist() == [[150, -2.5, 0], [-2.5, 0, 4], [0, 4, 0]]


def test_a_pattern_has_unit_entries():
    network = read(BANNER.replace("real", "pattern") + "2 2 2\n1 1\n2 1\n")
    assert network.matrix().toarray().tolist() == [[1, 1], [1, 0]]


def test_a_complex_symmetric_matrix_needs_hermitian_false():
    matrix = np.array([[0, 1j], [1j, 0]])
    with pytest.raises(dm.ModelError, match=r"row 1, column 2.*hermitian=False"):
        read(saved(mmwrite, matrix))
    assert np.array_equal(read(saved(mmwrite, matrix), hermitian=False).matrix().toarray(), matrix)


CSR = {"format": "csr", "shape": (2, 2), "data": [1.0], "indices": [1], "indptr": [0, 1, 1]}
COO = {"format": "coo", "data": [1.0], "row": [0], "col": [0]}
REFUSED = [
    (BANNER + "3 3 2\n2 1 1\n", "line 2: the header claims 2 entries, but 1 follow"),
    (BANNER + "3 3 2\n2 1 1\n% c\n3 1 1x\n", "line 5: '3 1 1x' is not"),
    (BANNER + "3 3 2\n2 1 1\n% c\n4 1 1\n", "line 5: Row index out of bounds"),
    (BANNER + "3 3 2\n2 1 1\n1 2 1\n", "lines 3 and 4: entry .* is given twice"),
    (BANNER + "3 4 0\n", "square"),
    (BANNER + "3 3 1\n2 1 1e999\n", "finite"),
    (BANNER + "3 3 99999999999999\n2 1 1\n", "claims 99,999,999,999,999 entries"),
    (BANNER + "2000000000 2000000000 1\n2 1 1\n", "claims 2,000,000,000 sites"),
    ("%%MatrixMarket matrix array real general\n900000 900000\n1\n", "claims 810,000,000,000 entries"),
    (npy_header((10**6, 10**6)), "claims shape"),
    (saved(zipped, arr_0=npy_header((10**6, 10**6))), "claims shape"),
    (saved(np.savez, **COO, shape=(10**12, 10**12)), "claims 1,000,000,000,000 sites"),
    (saved(np.savez, **{**CSR, "indices": [7]}), "not a valid .npz"),
    (saved(np.savez, a=H, b=H), "several arrays"),
    (saved(np.save, np.array([{}])), "pickled"),
    (saved(np.savez, np.array([{}])), "pickled"),
    (saved(np.save, np.array([["t"]])), "array of numbers"),
    (saved(np.save, np.zeros((2, 2, 2))), "shape"),
    (saved(np.save, np.array([[np.nan]])), "finite"),
    ('<?xml version="1.0"?><!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
    ("<graphml>\n<graph>\n</graphml>", "line 3"),
    ("graph [\nnode [ id 0 ]\nedge [ source ? ]\n]", "line 3"),
    ('graph [ node [ id 0 ] edge [ source 0 target 0 weight "t" ] ]', "give a number"),
    ("graph [ " + "a [ " * 5000, "not a valid GML"),
]


@pytest.mark.parametrize(("data", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_damaged_and_dishonest_files_are_refused(data, message):
    with pytest.raises(dm.ModelError, match=message):
        read(data)


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gml])
@pytest.mark.parametrize("labels", [(3, 1, 2), ("é", "b", "c")])
def test_a_saved_graph_keeps_its_labels_weights_and_lone_sites(write, labels):
    graph = nx.empty_graph(labels)
    graph.add_edge(*labels[:2], weight=-1e-5)
    network = read(saved(lambda stream: write(graph, stream)))
    assert set(network.sites) == set(labels)
    assert np.array_equal(network.matrix().toarray(), nx.to_numpy_array(graph, network.sites))


def test_gml_without_labels_uses_ids_and_reads_bare_exponents():
    network = read('Creator "x"\ngraph\n[\n node [ id 5 ] node [ id 7 ]\n edge [ source 5 target 7 value 1e-5 ]\n]')
    assert (network.sites, network.matrix()[0, 1]) == ((5, 7), 1e-5)


def test_graphml_in_its_declared_code_page_with_a_default_weight():
    text = """<?xml version="1.0" encoding="windows-1251"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">
    <key id="w" for="edge" attr.name="Weight" attr.type="double"><default>2.5</default></key>
    <graph edgedefault="undirected"><node id="Д"/><node id="А"/><edge source="Д" target="А"/></graph></graphml>"""
    network = read(text.encode("cp1251"))
    assert (network.sites, network.matrix()[0, 1]) == (("Д", "А"), 2.5)


def test_an_edge_attribute_that_goes_unused_is_pointed_out():
    with pytest.warns(UserWarning, match="to use 'J'"):
        read("graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 J 0.5 ] ]")
