"""Checks on plain numbers and arrays of them."""

import math
from typing import Any

import numpy as np

from dimerode.model.errors import ModelError


def numeric(given: Any, what: str, *, real: bool = False, finite: bool = True) -> np.ndarray:
    """`given` as an array of doubles, complex only if it has an imaginary part."""
    if type(given) in (float, int) and abs(given) < 1e300:
        return np.array(float(given))
    if hasattr(given, "full") and hasattr(given, "isherm"):  # a QuTiP object
        given = given.full()
    try:
        if given is None or (hasattr(given, "mask") and np.ma.is_masked(given)):
            raise ValueError
        array = np.asarray(given)
        objects = array.flat if array.dtype == object else ()
        if array.dtype.kind not in "biufcO" or any(x is None or isinstance(x, str) for x in objects):
            raise ValueError
        array = array.astype(complex if array.dtype.kind in "cO" else float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{what} must be a number or a regular array of numbers, not {brief(given)}") from None
    if finite and not np.isfinite(array).all():
        raise ModelError(f"{what} holds {array[~np.isfinite(array)][0]}; every value must be finite")
    if array.dtype == complex:
        if not array.imag.any():
            return array.real.copy()
        if real:
            raise ModelError(f"{what} holds {array[array.imag != 0][0]}; it must be real")
    return array


def real_number(given: Any, what: str) -> float:
    """`given` as one finite real number."""
    if isinstance(given, float) and math.isfinite(given):
        return float(given)
    array = numeric(given, what, real=True)
    if array.ndim:
        raise ModelError(f"{what} must be one number, not {brief(given)}")
    return float(array)


def whole_number(given: Any, what: str, least: int) -> int:
    """`given` as an integer of at least `least`; 1e6 counts as one."""
    whole = isinstance(given, int | np.integer) or (isinstance(given, float) and given.is_integer())
    if isinstance(given, bool) or not whole or given < least:
        raise ModelError(f"{what} is {brief(given)}; give a whole number of at least {least}")
    return int(given)


def run_times(times: Any, start: float, *, noisy: bool = False) -> np.ndarray:
    """The output times of a run, which must lead away from `start`, and forwards if the network is `noisy`."""
    array = numeric(times, "times", real=True)
    array = array if array.ndim else array[None]
    if array.ndim != 1 or not array.size:
        raise ModelError(f"times has shape {array.shape}; give a number or a flat list with at least one time")
    gaps = np.sign(array - np.concatenate(([start], array[:-1])))
    if gaps.min() < 0 < gaps.max():
        k = int(np.argmax(gaps * gaps[gaps != 0][0] < 0))
        raise ModelError(
            f"times are out of order: times[{k}] = {array[k]:g} follows {array[k - 1]:g}. They must run away from "
            f"start = {start:g} in one direction; sort them, or set start= to when the initial state holds"
        )
    if noisy and array[-1] < start:
        raise ModelError(
            f"times run backwards from start = {start:g}, but dephasing and jumps cannot be undone; "
            f"give times ≥ {start:g}"
        )
    return array


def tolerance(tol: Any) -> float:
    """The error bound of a run."""
    value = real_number(tol, "tol")
    if not 0 < value < 1:
        raise ModelError(f"tol is {value:g}; it must lie between 0 and 1, such as the default 1e-8")
    return value


def brief(given: object) -> str:
    """A repr that fits in a message."""
    text = repr(given.item() if isinstance(given, np.generic) else given)
    return text if len(text) <= 70 else text[:67] + "..."
