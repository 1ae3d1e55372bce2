"""Arrays that are saved beside a state come back whole, or are refused before any is written."""

import io
import os

import jax.numpy as jnp
import numpy as np
import pytest

from jax_sdprp import SDPRP, init, load_state, save_state

DTYPES = [jnp.bfloat16, np.float16, np.int16, jnp.float8_e5m2, jnp.float8_e4m3fn, jnp.int4]
DTYPES += ["u1,u1", "i1,i1", "V2", [("weight", jnp.bfloat16)], ",".join(["u1"] * 2000)]


@pytest.fixture(scope="module")
def state():
    return init(jnp.square, 1.0, method=SDPRP(0), tol=1.0)


def saved(tree):
    file = io.BytesIO()
    save_state(file, tree)
    return file.getvalue()


@pytest.mark.parametrize("dtype", DTYPES, ids=lambda dtype: str(np.dtype(dtype))[:20])
def test_any_dtype_comes_back_as_itself_and_as_no_other(state, dtype):
    array = np.resize(np.uint8([1, 2, 3]), 3 * np.dtype(dtype).itemsize).view(dtype)
    file = saved((state, array))
    _, loaded = load_state(io.BytesIO(file), (state, np.zeros(3, dtype)))
    assert (loaded.dtype, loaded.tobytes()) == (array.dtype, array.tobytes())
    for other in (other for other in DTYPES if other is not dtype and dtype != "V2"):
        with pytest.raises(ValueError, match="fits the template"):
            load_state(io.BytesIO(file), (state, np.zeros(3, other)))


def test_bfloat16_without_a_tag_as_older_releases_saved_it(state):
    file = saved((state, np.array([1.5, 2], jnp.bfloat16).view("V2")))
    assert load_state(io.BytesIO(file), (state, jnp.zeros(2, jnp.bfloat16)))[1].tolist() == [1.5, 2]
    with pytest.raises(ValueError, match="float16"):
        load_state(io.BytesIO(file), (state, jnp.zeros(2, jnp.float16)))


@pytest.mark.parametrize("dtype", [np.dtypes.StringDType(), "f8,O", object], ids=str)
def test_what_would_be_pickled_is_refused_and_the_old_file_stays(state, dtype, tmp_path):
    (tmp_path / "state").write_bytes(b"old")
    with pytest.raises(TypeError, match="beside a state"):
        save_state(tmp_path / "state", (state, np.zeros(2, dtype)))
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_any_flipped_bit_in_a_header_is_the_usual_error(state):
    tree = state, np.arange(5000.0)  # so long that its header is read before its checksum
    file = saved(tree)
    header = file.rindex(b"{'descr'")
    for place in range(header, file.index(b"}", header) + 1):
        damaged = bytearray(file)
        damaged[place] ^= 1 << place % 7
        with pytest.raises(ValueError, match="jax-sdprp state"):
            load_state(io.BytesIO(damaged), tree)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_a_named_pipe_is_not_replaced(state, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="not a regular file"):
        save_state(tmp_path / "pipe", state)
    assert (tmp_path / "pipe").is_fifo()
