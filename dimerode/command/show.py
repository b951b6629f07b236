"""`dimerode show`."""

import json
import re
from argparse import Namespace
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dimerode.command.outputs import prepare, read_outputs, saved, write
from dimerode.command.run import heading
from dimerode.command.summary import summarise
from dimerode.command.terminal import counted, fields, listing, say
from dimerode.model.errors import ModelError
from dimerode.model.labels import dimer_names
from dimerode.model.network import Network, model_of
from dimerode.readers.choice import Reading
from dimerode.readers.network import parse_network
from dimerode.readers.text import read_bytes
from dimerode.readers.trajectory import parse_trajectory
from dimerode.results.atomic import as_path
from dimerode.results.files import is_netcdf, load
from dimerode.results.store import is_store
from dimerode.study.plan import Study
from dimerode.study.source import Source


def main(args: Namespace) -> None:
    path, outputs = as_path(args.file), read_outputs(args.output)
    if is_store(path) or (path.is_file() and is_netcdf(path)):
        _show_result(path, outputs)
    elif outputs:
        raise ModelError(f"-o converts a result, and {path} is not one; to get one, use 'dimerode run'")
    elif path.suffix.lower() == ".toml":
        plan = Study(Source.from_file(path))
        say([*heading(plan), *_describe(plan.network)])
    else:
        network, layout, description = _read(args)
        say([f"{path}: a network", *fields([("read as", description), ("layout", layout)]), *_describe(network)])


def _read(args: Namespace) -> Reading:
    """The network in a file. A remedy is named as this command's option, not as Python's keyword."""
    data, hermitian = read_bytes(args.file), not args.non_hermitian
    try:
        if args.timestep is None:
            return parse_network(data, args.file, args.layout, hermitian=hermitian)
        return parse_trajectory(data, args.file, args.timestep, args.layout, hermitian=hermitian)
    except ModelError as error:
        message = re.sub(r'layout="([\w-]+)"', r"--layout \1", str(error))
        message = message.replace("hermitian=False", "--non-hermitian").replace("read_trajectory", "--timestep")
        raise ModelError(message) from None


def _show_result(path: Path, outputs: list[Path]) -> None:
    with load(path) as result:
        prepare(outputs, [path])
        attrs = result.attrs
        versions = [f"{key.removesuffix('_version')} {attrs[key]}" for key in attrs if key.endswith("_version")]
        provenance = [
            ("title", attrs.get("title", "")),
            ("study", attrs.get("study_name", "")),
            ("overrides", "  ".join(json.loads(attrs.get("study_overrides", "[]")))),
            ("inputs", ", ".join(json.loads(attrs.get("study_inputs", "{}")))),
            ("made with", ", ".join(versions)),
        ]
        for output in outputs:
            write(result, output)
        say([f"{path}: a result" + f" of {attrs.get('task')}" * ("task" in attrs), *fields(provenance)])
        say([*summarise(result), *saved(outputs)])


def _describe(network: Network) -> list[str]:
    model = model_of(network)
    labels, pairs = model.places.labels.values, model.places.pairs
    degree = np.bincount(pairs.ravel(), minlength=model.size)
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(model.size, model.size))
    dimers = listing(dimer_names(labels, pairs[:8]), len(pairs), 8)
    components = counted(connected_components(links, directed=False)[0], "component")
    lines = [
        ("sites", f"{model.size:,}: {listing(labels)}"),
        ("dimers", f"{len(pairs):,}: {dimers}" if dimers else "0"),
        ("junctions", f"{_range(degree)} port{'s' * int(degree.max() != 1)}; {components}"),
        ("parameters", ", ".join(sorted(model.names))),
    ]
    if not (model.names or model.timed):
        matrix, unit = network.matrix().tocoo(), f" {model.energy_unit}" * (model.energy_unit is not None)
        couplings = matrix.data[matrix.row != matrix.col]
        lines.append(("energies", _range(matrix.diagonal()) + unit))
        lines.append(("couplings", _range(couplings) + unit if couplings.size else ""))
    return fields(lines)


def _range(values: np.ndarray) -> str:
    if np.any(values.imag):
        return f"complex, of size {_range(np.abs(values))}"
    return " to ".join(dict.fromkeys(f"{end:.10g}" for end in (values.real.min(), values.real.max())))
