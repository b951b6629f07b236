"""The optional parts of an installation."""

import shlex
import sys
from importlib.util import find_spec

from dimerode.model.errors import ModelError

# extra: (the modules that it brings, their requirements as pip takes them)
EXTRAS = {
    "cluster": (("dask", "distributed"), '"dask[distributed]>=2025.1"'),
    "store": (("zarr", "dask"), '"zarr>=3.0" "dask[array]>=2025.1"'),
}


def install_command(extra: str) -> str:
    """The command that adds an extra, wherever dimerode itself was installed from."""
    # A bare "python" is another installation's unless this environment is activated, which the README does not do.
    python = shlex.quote(sys.executable) if " " in sys.executable else sys.executable
    return f"{python} -m pip install {EXTRAS[extra][1]}"


def require_extra(extra: str) -> None:
    """Refuse to use a cluster or a store without its packages."""
    if not all(map(find_spec, EXTRAS[extra][0])):
        raise ModelError(f"a {extra} needs dimerode's {extra!r} extra; install it with: {install_command(extra)}")
