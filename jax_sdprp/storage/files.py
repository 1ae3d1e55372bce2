"""`save_state` and `load_state`.

A file holds each vector as the leaves of the user's pytree, so it does not depend on how they were
packed, or on which devices they were.
"""

import os
import shutil
import uuid
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np
from jax.tree_util import keystr

from jax_sdprp.storage import older
from jax_sdprp.storage.arrays import Mismatch, Reader, labels, store_array, store_vector
from jax_sdprp.storage.held import FORMAT, UserState
from jax_sdprp.vector import PyTree, Vector

_FORMAT_KEY = "jax_sdprp_format"

File = str | os.PathLike[str] | IO[bytes]


def save_state(file: File, state: PyTree) -> None:
    """Write a state to an `.npz` file. If that is interrupted, an older file stays whole.

    Args:
        file: A path, used as it is, or an open binary file.
        state: From `init`, `step` or `optax_sdprp`; or a pytree of arrays that holds such states.
    """
    arrays: dict[str, Any] = {_FORMAT_KEY: np.int32(FORMAT)}
    for name, part in _parts(state, "state")[0]:
        for path, entry in jax.tree.leaves_with_path(part, lambda node: isinstance(node, Vector)):
            label = name + keystr(path)
            if isinstance(entry, Vector):
                leaves = store_vector(entry, part.solver.x, part.packing)
                arrays.update(zip(labels(label, part.packing), leaves, strict=True))
            else:
                arrays[label] = store_array(entry)
    if not isinstance(file, str | os.PathLike):
        np.savez(file, **arrays)
        return
    target = Path(file).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{file} is not a regular file. To write to a pipe, pass it open.")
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
            the same x, counters, box and limits. From formats 1 and 2 its method starts anew.
        template: What `init` returns for the same problem and options. It gives the structure and
            the devices, and none of the values.
    """
    parts, structure = _parts(template, "template")
    arrays = _read(file)
    try:
        if named := _FORMAT_KEY in arrays:
            _check_format(arrays.pop(_FORMAT_KEY))
        elif arrays and set(arrays) == {f"arr_{i}" for i in range(len(arrays))}:
            arrays = {f"arr_{i}": arrays[f"arr_{i}"] for i in range(len(arrays))}
        else:
            raise Mismatch("it was written neither by save_state nor from a state's leaves")
        loaded = [_load(Reader(arrays, named, name, part), part) for name, part in parts]
        if arrays:
            raise Mismatch(f"it holds {len(arrays)} arrays more than the template has")
    except Mismatch as error:
        raise ValueError(
            f"{_describe(file)} is not a jax-sdprp state that fits the template: {error}. The "
            "template must come from init, with the x0, method and tol of the saved solve."
        ) from None
    return jax.tree.unflatten(structure, loaded)


def _load(reader: Reader, like: Any) -> Any:
    """A state in any format, or an array beside one."""
    if not isinstance(like, UserState):
        return reader.tree(like, "")
    version = _check_format(reader.take(".version"))
    if version < 3:
        solver = older.read(reader, like.solver, version)
    else:
        solver = older.read_whole(reader, like.solver, version)
    packing = like.packing if version == 1 else reader.tree(like.packing, ".packing")
    return UserState(like.version, solver, packing)


def _parts(tree: PyTree, name: str) -> tuple[list[tuple[str, Any]], Any]:
    """The states in a pytree, and the arrays beside them."""
    named, structure = jax.tree.flatten_with_path(tree, lambda node: isinstance(node, UserState))
    if not any(isinstance(part, UserState) for _, part in named):
        raise TypeError(
            f"{name} must come from init, step or optax_sdprp, but it is a {type(tree).__name__}."
        )
    return [("state" + keystr(path), part) for path, part in named], structure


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
    except Exception as error:  # a damaged header can make NumPy raise almost anything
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
