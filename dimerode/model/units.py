"""Units of energy and time. The constants are exact in the SI of 2019."""

from math import tau

from dimerode.model.errors import ModelError, suggest

PLANCK = 6.62607015e-34
LIGHT = 299792458.0
CHARGE = 1.602176634e-19

_PREFIXES = {"T": 1e12, "G": 1e9, "M": 1e6, "k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_HERTZ = {
    **dict.fromkeys(("1/cm", "cm^-1", "cm-1"), 100 * LIGHT),
    **{f"{prefix}eV": _PREFIXES[prefix] * CHARGE / PLANCK for prefix in ("", "m", "u", "n")},
    **{f"{prefix}Hz": _PREFIXES[prefix] for prefix in ("", "k", "M", "G", "T")},
}
_SECONDS = {"as": 1e-18, "fs": 1e-15, **{f"{prefix}s": _PREFIXES[prefix] for prefix in ("p", "n", "u", "m", "")}}


def angular_frequency(energy_unit: str | None, time_unit: str | None) -> float:
    """E/ħ for one `energy_unit`, in radians per `time_unit`; 1 without units."""
    if energy_unit is None and time_unit is None:
        return 1.0
    if energy_unit is None or time_unit is None:
        raise ModelError("energy_unit and time_unit come together: give both, such as '1/cm' and 'ps', or neither")
    return tau * _look_up(energy_unit, _HERTZ, "energy_unit") * _look_up(time_unit, _SECONDS, "time_unit")


def _look_up(unit: str, table: dict[str, float], what: str) -> float:
    key = str(unit).replace("µ", "u").replace("μ", "u")
    if key not in table:
        raise ModelError(f"{what} is {unit!r}, which is not one of {', '.join(table)}{suggest(unit, table)}")
    return table[key]
