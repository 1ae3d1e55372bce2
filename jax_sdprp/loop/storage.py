"""The state that a user holds, and its files.

A file holds each vector as the leaves of the user's pytree, so it does not depend on how they were
packed, or on which devices they were.
"""

import dataclasses
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import keystr

from jax_sdprp.compiling import cache
from jax_sdprp.loop import stopping
from jax_sdprp.loop.migration import from_format_1
from jax_sdprp.loop.state import State
from jax_sdprp.loop.stored import Mismatch, restore_array, restore_vector, store_array, store_vector
from jax_sdprp.problem.packing import Packing
from jax_sdprp.result import Result
from jax_sdprp.vector import PyTree, Vector

FORMAT = 2
_FORMAT_KEY = "jax_sdprp_format"

File = str | os.PathLike[str] | IO[bytes]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class UserState:
    """A solve between two steps: a pytree of arrays whose shapes and dtypes never change.

    Read `x`, `done` and `result`. The fields are the solver's own.
    """

    version: Any
    solver: State
    packing: Packing

    @classmethod
    def new(cls, solver: State, packing: Packing) -> Self:
        return cls(jax.device_put(np.int32(FORMAT)), solver, packing)

    @property
    def x(self) -> PyTree:
        """The current iterate."""
        return self.packing.model(self.solver.x)

    @property
    def done(self) -> Array:
        """Whether the solve has ended, in success or not."""
        return self.solver.done

    @property
    def result(self) -> Result:
        """The `Result` so far. Its status is `Status.RUNNING` until the solve is done."""
        return self.packing.result(cache.call(_result, self.solver, effort=0))

    def __repr__(self) -> str:
        return f"State of a {self.result!r}"


def _result(state: State) -> Result:
    return jax.vmap(_result)(state) if state.status.ndim else stopping.result(state)


def save_state(file: File, state: PyTree) -> None:
    """Write a state to an `.npz` file. If that is interrupted, an older file stays whole.

    Args:
        file: A path, used as it is, or an open binary file.
        state: From `init`, `step` or `optax_sdprp`; or a pytree of arrays that holds such states.
    """
    arrays: dict[str, Any] = {_FORMAT_KEY: np.int32(FORMAT)}
    for name, part in _parts(state, "state")[0]:
        for label, entry, packing in _entries(name, part):
            if isinstance(entry, Vector):
                arrays.update(
                    zip(
                        _labels(label, packing),
                        store_vector(entry, part.solver.x, packing),
                        strict=True,
                    )
                )
            else:
                arrays[label] = store_array(entry)
    if not isinstance(file, str | os.PathLike):
        np.savez(file, **arrays)
        return
    target = Path(file).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            np.savez(stream, **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load_state(file: File, template: PyTree) -> PyTree:
    """Read a state that `save_state` wrote, or `np.savez(file, *jax.tree.leaves(state))`.

    >>> import io
    >>> from jax_sdprp import init, load_state, save_state, step
    >>> def fun(x):
    ...     return (x - 3) ** 4
    >>> file = io.BytesIO()
    >>> save_state(file, step(fun, init(fun, 0.0)))
    >>> _ = file.seek(0)
    >>> print(load_state(file, init(fun, 0.0)).result.nit)
    1

    Args:
        file: A path, or an open binary file. An older format is migrated: the solve goes on from
            the same x, counters, box and limits, and its method starts anew.
        template: What `init` returns for the same problem and options. It gives the structure and
            the devices, and none of the values.
    """
    parts, structure = _parts(template, "template")
    arrays = _read(file)
    try:
        if _FORMAT_KEY in arrays:
            _check_format(arrays.pop(_FORMAT_KEY))
            loaded = [_by_name(arrays, name, part) for name, part in parts]
            left: Any = list(arrays)
        else:
            if not arrays or set(arrays) != {f"arr_{i}" for i in range(len(arrays))}:
                raise Mismatch("it was written neither by save_state nor from a state's leaves")
            left = [arrays[f"arr_{i}"] for i in range(len(arrays))]
            loaded = [_by_position(left, name, part) for name, part in parts]
        if left:
            raise Mismatch(f"it holds {len(left)} arrays more than the template has")
    except Mismatch as error:
        raise ValueError(
            f"{_describe(file)} is not a jax-sdprp state that fits the template: {error}. The "
            "template must come from init, with the x0, method and tol of the saved solve."
        ) from None
    return jax.tree.unflatten(structure, loaded)


def _parts(tree: PyTree, name: str) -> tuple[list[tuple[str, Any]], Any]:
    """The states in a pytree, and the arrays beside them."""
    named, structure = jax.tree.flatten_with_path(tree, lambda node: isinstance(node, UserState))
    if not any(isinstance(part, UserState) for _, part in named):
        raise TypeError(
            f"{name} must come from init, step or optax_sdprp, but it is a {type(tree).__name__}."
        )
    return [("state" + keystr(path), part) for path, part in named], structure


def _is_vector(node: Any) -> bool:
    return isinstance(node, Vector)


def _entries(name: str, part: Any) -> Iterator[tuple[str, Any, Any]]:
    for path, entry in jax.tree.leaves_with_path(part, _is_vector):
        yield name + keystr(path), entry, getattr(part, "packing", None)


def _labels(name: str, packing: Packing) -> list[str]:
    paths = [path for path, kind in jax.tree.leaves_with_path(packing.outline()) if kind]
    return [f"{name}.{i}{keystr(path)}" for i, path in enumerate(paths)]


def _by_name(arrays: dict[str, np.ndarray], name: str, part: Any) -> Any:
    def take(label: str) -> np.ndarray:
        if label not in arrays:
            raise Mismatch(f"it has no {label}")
        return arrays.pop(label)

    entries = [
        restore_vector(
            list(map(take, _labels(label, packing))), like, part.solver.x, packing, label
        )
        if isinstance(like, Vector)
        else restore_array(take(label), like, label)
        for label, like, packing in _entries(name, part)
    ]
    return jax.tree.unflatten(jax.tree.structure(part, _is_vector), entries)


def _by_position(arrays: list[np.ndarray], name: str, part: Any) -> Any:
    if isinstance(part, UserState) and arrays and _check_format(arrays[0]) == 1:
        del arrays[0]
        return dataclasses.replace(part, solver=from_format_1(arrays, part.solver, part.packing))
    named, structure = jax.tree.flatten_with_path(part)
    if len(arrays) < len(named):
        raise Mismatch("it holds too few arrays")
    leaves = [restore_array(arrays.pop(0), like, name + keystr(path)) for path, like in named]
    return jax.tree.unflatten(structure, leaves)


def _check_format(version: np.ndarray) -> int:
    if version.dtype.kind != "i" or not version.size or not 1 <= version.min() == version.max():
        raise Mismatch("it has no format version")
    if version.max() > FORMAT:
        raise ValueError(
            f"The state has format {version.max()}, which is newer than this release's, {FORMAT}. "
            "Upgrade jax-sdprp."
        )
    return int(version.max())


def _read(file: File) -> dict[str, np.ndarray]:
    if isinstance(file, str | os.PathLike):
        suffixed = Path(f"{os.fspath(file)}.npz")  # as np.savez names it
        with open(
            suffixed if suffixed.exists() and not Path(file).exists() else file, "rb"
        ) as stream:
            return _read(stream)
    try:
        with np.lib.npyio.NpzFile(file) as archive:
            return {name: np.asarray(archive[name]) for name in archive.files}
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        ValueError,
        OSError,
        NotImplementedError,
    ) as error:
        raise ValueError(
            f"{_describe(file)} is truncated or damaged, or is not an .npz file of a jax-sdprp "
            f"state: {error}"
        ) from None


def _describe(file: File) -> str:
    return (
        os.fspath(file)
        if isinstance(file, str | os.PathLike)
        else str(getattr(file, "name", "The file"))
    )
