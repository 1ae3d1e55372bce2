import subprocess
import sys
from pathlib import Path

# A platform that does not exist makes any use of a device an error.
PROGRAM = """
import sys
import jax
jax.config.update("jax_platforms", "absent")
before = dict(jax.config.values)
import jax_sdprp
assert not {"optax", "scipy.optimize", "tqdm"} & set(sys.modules)
from jax_sdprp import optax_sdprp, scipy_method
assert all(jax.config.values[name] == value for name, value in before.items())
"""


def test_importing_is_light_changes_no_setting_and_touches_no_device():
    subprocess.run(
        [sys.executable, "-W", "error", "-c", PROGRAM], check=True, cwd=Path(__file__).parents[1]
    )
