import os
import subprocess
import sys

import pytest

from jaxflu.core._setup import with_tuned_flags


def run(code):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_users_own_flags_are_kept():
    own = "--xla_cpu_prefer_vector_width=256 --xla_backend_extra_options=a=1"
    flags = with_tuned_flags(own)
    assert flags.split() == [
        "--xla_cpu_prefer_vector_width=256",
        "--xla_backend_extra_options=a=1,xla_cpu_small_while_loop_byte_threshold=100000000",
    ]
    assert with_tuned_flags(flags) == flags


def test_help_needs_no_jax():
    code = "from jaxflu.cli import main; import sys; main(['--help']); print('jax' in sys.modules)"
    output = run(code).stdout
    assert "simulate" in output
    assert output.endswith("False\n")


def test_importing_changes_nothing_and_float32_warns_once():
    done = run("""
import os, warnings, jax, jaxflu as jf
warnings.simplefilter("always")
for name in jf.__all__:
    getattr(jf, name)
assert "XLA_FLAGS" not in os.environ and not jax.config.jax_enable_x64
jax.config.update("jax_num_cpu_devices", 1)  # Refused once JAX has started.
for _ in range(2):
    solution = jf.solve(jf.models.SIR(0, 0.5), {"I": 1}, [0, 2], outputs="I")
print(solution["I"].dtype, solution["I"][-1])
""")
    kind, value = done.stdout.split()
    assert kind == "float32"
    assert float(value) == pytest.approx(0.367879, rel=1e-4)
    assert done.stderr.count("computing in float32") == 1
