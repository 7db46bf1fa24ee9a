"""Checks of the arrays that a user passes to the model's functions."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._errors import ShapeError

_KINDS = {bool: ("b", "?", "boolean"), int: ("iu", "i4", "integer"), float: ("biufV", "f4", "real number")}


def checked(name: str, value: object, kind: type, shape: tuple[int, ...], axes: str = "") -> Array:
    """Give `value` as an array of `bool`, `int` or `float` of this shape, whose `axes` a message may name."""
    kinds, dtype, wanted = _KINDS[kind]
    try:
        array = jnp.asarray(value)
        if array.shape == shape and array.dtype.kind in kinds:
            return array.astype(dtype)
        found = f"{array.dtype} of shape {array.shape}"
    except (TypeError, ValueError):
        found = type(value).__name__
    expected = f"{wanted}s of shape {f'{axes} = ' if axes else ''}{shape}" if shape else f"one {wanted}"
    raise ShapeError(f"{name}: expected {expected}, got {found}")


def broadcast(name: str, value: object, shape: tuple[int, ...], axes: str = "") -> Array:
    """Return `value` as floats of this shape, where one number may stand for all."""
    try:
        return jnp.broadcast_to(jnp.asarray(value, jnp.float32), shape)
    except (TypeError, ValueError):
        return checked(name, value, float, shape, axes)


def check_shape(name: str, fits: bool, wanted: str, value: Any) -> None:
    """Raise an error that says which shape is `wanted`, unless that of `value` fits."""
    if not fits:
        raise ShapeError(f"{name}: expected {wanted}, got the shape {jnp.shape(value)}")
