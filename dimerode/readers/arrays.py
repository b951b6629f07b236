"""Matrix Market, .npy and .npz files. The libraries read them, once their headers are seen to be honest."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from dimerode.model.errors import ModelError
from dimerode.model.limits import require_memory
from dimerode.model.numbers import brief
from dimerode.readers.cells import UNSIGNED, to_number

_BYTES_PER_ENTRY = 150  # of a site or a coupling, at the peak of building a Network
UNCOUPLED_SITES = 1_000_000

_BANNER = re.compile(
    r"%%?matrixmarket\s++matrix\s++(coordinate|array)\s++(real|double|integer|complex|pattern)"
    r"\s++(general|symmetric|skew-symmetric|hermitian)"
)


@contextmanager
def library_errors(name: str, kind: str) -> Iterator[None]:
    """Whatever a library's reader raises on a damaged file, as a ModelError."""
    try:
        yield
    except (ModelError, DeprecationWarning):  # raised as an error, the second is no fault of the file's
        raise
    except Exception as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise ModelError(f"{name} is not a valid {kind} file: {cause[:300] or type(error).__name__}") from error


def _check_size(shape: tuple[int, ...], entries: int, place: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 1:
        raise ModelError(f"{place}: the matrix has shape {shape}; a Hamiltonian is square")
    if shape[0] > 2 * entries + UNCOUPLED_SITES:
        raise ModelError(f"{place}: the header claims {shape[0]:,} sites for only {entries:,} entries; correct it")
    require_memory(_BYTES_PER_ENTRY * (shape[0] + entries), f"{place}: a network of this size", "use a smaller one")


def read_npy(data: bytes, name: str) -> np.ndarray:
    """The array of numbers in a .npy file."""
    with library_errors(name, ".npy"), warnings.catch_warnings(action="ignore"):
        _check_npy(io.BytesIO(data), len(data), name)
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if array.dtype.kind not in "biufc":
        raise ModelError(f"{name} holds an array of type {array.dtype}; save an array of numbers")
    return array


def _check_npy(stream: io.BufferedIOBase | zipfile.ZipExtFile, size: int, name: str) -> tuple[int, ...]:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ModelError(
            f"{name} holds pickled objects, which could run code and are never loaded; "
            "save an array of numbers with np.save, or a sparse matrix with scipy.sparse.save_npz"
        )
    if math.prod(shape) * dtype.itemsize > size - stream.tell():
        raise ModelError(f"{name}: the header claims shape {shape}, but there are only {size:,} bytes; save it again")
    return shape


def read_npz(data: bytes, name: str) -> np.ndarray | sparse.coo_array:
    """The sparse matrix in a file of scipy.sparse.save_npz, or the only array in one of np.savez."""
    with library_errors(name, ".npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {member.filename: member for member in archive.infolist()}
        if not members or not all(member.endswith(".npy") for member in members):
            raise ModelError(f"{name} is a workbook or an archive; save the table as CSV, or unpack it")
        require_memory(4 * sum(m.file_size for m in members.values()), f"unpacking {name}", "use a smaller matrix")
        shapes = {}
        for key, member in members.items():
            with archive.open(member) as stream:
                shapes[key] = _check_npy(stream, member.file_size, name)  # type: ignore[arg-type]
        if len(members) == 1:
            return read_npy(archive.read(next(iter(members))), name)
        if "format.npy" not in members:
            listed = brief([key.removesuffix(".npy") for key in members])
            raise ModelError(f"{name} holds several arrays, {listed}; save the Hamiltonian alone")
        shape = tuple(read_npy(archive.read("shape.npy"), name).tolist())
        _check_size(shape, math.prod(shapes["data.npy"]), name)
        matrix = sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # compiled code trusts the indices
        if matrix.dtype.kind not in "biufc":
            raise ModelError(f"{name} holds a matrix of type {matrix.dtype}; save a matrix of numbers")
        return sparse.coo_array(matrix)


def read_matrix_market(text: str, name: str) -> sparse.coo_array:
    """The matrix in a Matrix Market file.

    SciPy's reader stops at the first character that is no part of a number, so 1,5 and 1D2 would both be 1.
    It gets only lines that have been checked and respelt.
    """
    from scipy.io import mmread  # slow to import

    (top, banner), *lines = ((k, line.strip(",; \t")) for k, line in enumerate(text.split("\n"), 1) if line.strip())
    if not (header := _BANNER.fullmatch(banner.lower().strip())):
        raise ModelError(
            f"{name}, line {top}: {brief(banner)} is not a header like %%MatrixMarket matrix coordinate real general"
        )
    form, field, symmetry = header.groups()
    lines = [(k, line) for k, line in lines if line and line[0] not in "%#"]
    indices = 2 if form == "coordinate" else 0
    top, sizes = lines.pop(0) if lines else (top + 1, "")
    if not re.fullmatch(r"\s++".join(["[0-9]{1,30}"] * (3 if indices else 2)), sizes):
        raise ModelError(
            f"{name}, line {top}: {brief(sizes)} should give the rows, columns{' and entries' * (indices > 0)}"
        )
    size, columns, *stated = map(int, sizes.split())
    _check_size((size, columns), len(lines), f"{name}, line {top}")
    full = {"general": size * size, "skew-symmetric": size * (size - 1) // 2}.get(symmetry, size * (size + 1) // 2)
    if (count := stated[0] if stated else full) != len(lines):
        raise ModelError(
            f"{name}, line {top}: the header claims {count:,} entries, but {len(lines):,} follow; correct it"
        )

    numbers = {"pattern": 0, "complex": 2}.get(field, 1)
    clean = re.compile(r"[ \t]++".join(["[0-9]{1,9}"] * indices + [f"-?{UNSIGNED}"] * numbers))
    body = [
        line if clean.fullmatch(line) else _respell(line, indices, numbers, f"{name}, line {k}") for k, line in lines
    ]
    field = field if numbers != 1 else "real"
    source = "\n".join([f"%%MatrixMarket matrix {form} {field} {symmetry}", " ".join(sizes.split()), *body, ""])
    with library_errors(name, "Matrix Market"):
        try:
            matrix = sparse.coo_array(mmread(io.BytesIO(source.encode()), spmatrix=False))
        except ValueError as error:
            if not (found := re.match(r"Line ([0-9]+): (.*)", str(error))):
                raise
            raise ModelError(f"{name}, line {lines[int(found[1]) - 3][0]}: {found[2]}; correct it") from None
    if symmetry != "general" or field == "pattern":
        _refuse_repeats(matrix, lines, name)
    return matrix


def _respell(line: str, indices: int, numbers: int, place: str) -> str:
    cells = line.split("%")[0].split()
    values = [value.real for value in map(to_number, cells) if value is not None and not value.imag]
    if not len(cells) == len(values) == indices + numbers or not all(
        0 < v < 1e9 and v % 1 == 0 for v in values[:indices]
    ):
        expected = " and ".join(["a row, a column"] * (indices > 0) + [["a number"], ["two numbers"], []][numbers - 1])
        raise ModelError(f"{place}: {brief(line)} is not {expected}, as the header calls for; correct it")
    return " ".join([*(str(int(value)) for value in values[:indices]), *map(repr, values[indices:])])


def _refuse_repeats(matrix: sparse.coo_array, lines: list[tuple[int, str]], name: str) -> None:
    """A file that is called symmetric but lists both triangles would have every coupling doubled."""
    keys = matrix.row.astype(np.int64) * matrix.shape[0] + matrix.col
    distinct, counts = np.unique(keys, return_counts=True)
    if (counts > 1).any():
        i, j = (k + 1 for k in divmod(int(distinct[counts.argmax()]), matrix.shape[0]))
        places = [str(k) for k, line in lines if set(map(to_number, line.split()[:2])) == {i, j}]
        raise ModelError(
            f"{name}, lines {' and '.join(places[:2])}: entry ({i}, {j}) is given twice, or with its mirror image in "
            "a file that is called symmetric; keep one"
        )
