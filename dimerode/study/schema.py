"""Every key that a study may have."""

from typing import Any, NamedTuple

from dimerode.model.errors import ModelError, suggest
from dimerode.study.specs import Either, Keys, ListOf, Named, RowOf, Spec, show

TEXT = Spec("text in quotes", str)
FLAG = Spec("true or false", bool)
COUNT = Spec("a whole number", int, float)
NUMBER = Spec('a number, or arithmetic in quotes such as "2*pi"', int, float, str)
LABEL = Spec("a site's label: an integer, or text in quotes", int, str)
LABELS = ListOf("a list of labels", LABEL)


def _nested(item: Spec, depth: int) -> Spec:
    """Lists of `item`, at most `depth` deep."""
    return ListOf("a list", Either(item.what, item, _nested(item, depth - 1)) if depth > 1 else item)


_SPACING = {"start": NUMBER, "stop": NUMBER, "num": COUNT, "step": NUMBER, "log": FLAG, "endpoint": FLAG}
_FILE = {"file": TEXT, "column": Spec("a column's number, from 1", int)}
RANGE = Keys(_SPACING, "start stop", "num step")
FILE = Keys(_FILE, "file")
AXIS = Either("a number, a list, or a range { start = 0, stop = 1, num = 11 }", NUMBER, _nested(NUMBER, 1), RANGE, FILE)

VALUE = Either(
    'a number, an expression in quotes, or { samples = "FILE" }',
    NUMBER,
    Keys({"samples": TEXT, "column": Spec("a column's name or number", str, int), "kind": TEXT}, "samples"),
    Keys({"times": AXIS, "values": AXIS, "kind": TEXT}, "times values"),
)
PER_SITE = Either("one value, a list, or a table by label", VALUE, ListOf("", VALUE), FILE, Named("", VALUE))
ARRAY = Either("a vector, a matrix, or a table by label", _nested(NUMBER, 2), FILE, Named("", NUMBER))
ENTRIES = ListOf(
    "a list of [i, j, value]",
    RowOf(
        "[i, j] or [i, j, value], where i and j are labels (for a matrix, use the key matrix)",
        LABEL,
        LABEL,
        VALUE,
        least=2,
    ),
)

_COUPLINGS = {
    "couplings": ENTRIES,
    "matrix": ListOf("a list of rows", ListOf("a row of values", NUMBER)),
    "file": TEXT,
    "layout": TEXT,
    "graph": Spec('a table such as { name = "cycle", n = 6 }', dict),  # its keys depend on the generator
}
NETWORK = Keys(
    {
        **_COUPLINGS,
        "trajectory": TEXT,
        "timestep": NUMBER,
        "sites": LABELS,
        **dict.fromkeys(("energy", "decay", "trap", "dephasing"), PER_SITE),
        "scale": VALUE,
        "drives": ListOf(
            "a list of tables, each under [[network.drives]]",
            Keys({**_COUPLINGS, "value": VALUE}, "value", "couplings matrix file graph"),
        ),
        "jumps": ListOf(
            "a list of [source, target, rate]", RowOf("[source, target, rate]", LABEL, LABEL, VALUE, least=3)
        ),
        "hermitian": FLAG,
        "energy_unit": TEXT,
        "time_unit": TEXT,
        "positions": Either("a list of points, or a table by label", _nested(NUMBER, 2), FILE, Named("", AXIS)),
    },
    one_of="couplings matrix file graph trajectory",
)

_VALUES = _nested(NUMBER, 8)
_SWEPT = {"along": Either("a dimension's name, or a list of them", TEXT, ListOf("", TEXT)), "per": TEXT, "units": TEXT}
_BY_PLACE = Either("a list, or a table by label", _VALUES, Named("", Either("a number or a list", NUMBER, _VALUES)))
PARAMETER = Either(
    "a number, a list, a range or a distribution",
    NUMBER,
    _nested(NUMBER, 1),
    Keys({**_SPACING, **_SWEPT}, "start stop", "num step"),
    Keys({"values": _BY_PLACE, **_SWEPT}, "values"),
    Keys({**_FILE, **_SWEPT}, "file"),
    Keys({"mean": NUMBER, "sigma": NUMBER, "per": TEXT}, "mean sigma"),
    Keys({"low": NUMBER, "high": NUMBER, "per": TEXT}, "low high"),
)
ENSEMBLE = Keys({"samples": COUNT, "seed": COUNT, "average": FLAG, "trajectories": FLAG}, "samples")
EXECUTION = Keys({"workers": COUNT, "progress": FLAG, "scheduler": TEXT, "store": TEXT})

STUDY = Keys(
    {
        "title": TEXT,
        "task": TEXT,
        "initial": Either(
            "a label, a table of amplitudes by label, a vector, a density matrix or { mixture = { ... } }",
            LABEL,
            ARRAY,
            Keys({"mixture": Named("a table of probabilities by label", NUMBER)}, "mixture"),
        ),
        "times": AXIS,
        "start": NUMBER,
        "until": NUMBER,
        "period": NUMBER,
        "s": AXIS,
        "record": Either('a list of variables\' names, or "all"', TEXT, ListOf("", TEXT)),
        "sites": LABELS,
        "observe": Named("a table of observables by name", ARRAY),
        "tol": NUMBER,
        "form": TEXT,
        "check": FLAG,
        "network": NETWORK,
        "params": Named("a table of parameters", PARAMETER),
        "ensemble": ENSEMBLE,
        "execution": EXECUTION,
    }
)
SECTIONS = {"network": NETWORK, "ensemble": ENSEMBLE, "execution": EXECUTION}


class TaskKeys(NamedTuple):
    """A public function, and its arguments besides `network` and `params`."""

    function: str
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()

    @property
    def keys(self) -> tuple[str, ...]:
        return ("title", "task", "network", *self.required, "params", *self.optional)


_RUN = ("tol", "check", "ensemble", "execution")
TASKS = {
    "simulate": TaskKeys("simulate", ("initial", "times"), ("start", "record", "sites", "observe", "form", *_RUN)),
    "efficiency": TaskKeys("efficiency", ("initial",), ("until", *_RUN)),
    "propagator": TaskKeys("propagator", ("times",), ("tol", "execution")),
    "floquet": TaskKeys("floquet", ("period",), ("tol", "execution")),
    "modes": TaskKeys("laplace.modes", ("initial",)),
    "transform": TaskKeys("laplace.transform", ("initial", "s")),
    "invert": TaskKeys("laplace.invert", ("initial", "times")),
}


def task_of(study: dict[str, Any]) -> TaskKeys:
    """The task that a study names."""
    name = study.get("task", "simulate")
    if not isinstance(name, str) or name not in TASKS:
        raise ModelError(
            f"task is {show(name)}, which is not one of {', '.join(TASKS)}{suggest(str(name).lower(), TASKS)}"
        )
    return TASKS[name]


def validate(study: dict[str, Any]) -> None:
    """Refuse a study whose keys or types are wrong, before any file is read or any array is made."""
    STUDY.check(study, ())
    task, name = task_of(study), study.get("task", "simulate")
    if "network" not in study:
        raise ModelError('it has no [network]; add one, with couplings = [[1, 2, 1.0]] or file = "FILE" under it')
    for key in task.required:
        if key not in study:
            stray = key in study.get("params", {})
            remedy = "move it above the first [table]" if stray else f"it must be {STUDY.keys[key].what}"
            raise ModelError(f"the task {name} needs the key {key}; {remedy}")
    for key in study:
        if key not in task.keys:
            raise ModelError(f"the task {name} takes no {key}; remove it. Its keys are {', '.join(task.keys)}")
