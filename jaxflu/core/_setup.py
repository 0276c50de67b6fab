"""`setup`: the one call that changes JAX's global state."""

import functools
import os
import warnings
from pathlib import Path
from typing import Literal

import jax

from ._errors import InputError, JaxfluWarning, unknown_name

_EXTRA_OPTIONS = "--xla_backend_extra_options"
# Compiles a whole loop as one kernel, in place of dispatching each of its operations.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
_VECTOR_WIDTH = "--xla_cpu_prefer_vector_width"
_chosen_precision: str | None = None


def setup(
    *,
    precision: Literal["float64", "float32"] = "float64",
    cores: int | None = None,
    cache: bool | str | os.PathLike[str] = True,
) -> None:
    """Set JAX up for this library. Call it once, before any array is made.

    Settings of your own in `XLA_FLAGS` or in JAX's configuration are kept.

    Args:
        precision: float32 suits a GPU, at a cost in accuracy.
        cores: How many CPU cores ensembles use. The default is all of them.
        cache: Whether to keep compiled code between runs, or the folder to keep it in. The
            default is `$JAXFLU_CACHE`, or else `jaxflu` in the user's cache folder.
    """
    global _chosen_precision
    if precision not in ("float64", "float32"):
        raise unknown_name("precision", precision, ("float64", "float32"))
    if cores is not None and (not isinstance(cores, int) or cores < 1):
        raise InputError(f"cores must be a whole number of 1 or more, not {cores!r}.")
    first_call = _chosen_precision is None
    _chosen_precision = precision
    jax.config.update("jax_enable_x64", precision == "float64")
    os.environ["XLA_FLAGS"] = with_tuned_flags(os.environ.get("XLA_FLAGS", ""))
    if first_call or cores is not None:
        _use_cores(cores)
    _use_cache(cache)


def with_tuned_flags(flags: str) -> str:
    """`flags` with our XLA options added, where it does not set them itself."""
    words = flags.split()
    if _WHOLE_LOOPS not in flags:
        own = [word.partition("=")[2] for word in words if word.startswith(_EXTRA_OPTIONS)]
        words = [word for word in words if not word.startswith(_EXTRA_OPTIONS)]
        words.append(f"{_EXTRA_OPTIONS}={','.join([*own, f'{_WHOLE_LOOPS}=100000000'])}")
    if _VECTOR_WIDTH not in flags:
        words.append(f"{_VECTOR_WIDTH}=512")
    return " ".join(words)


@functools.cache
def warn_of_unchosen_float32() -> None:
    """Warn, once, if JAX computes in float32 and the user has not asked for that."""
    if not jax.config.read("jax_enable_x64") and _chosen_precision != "float32":
        warnings.warn(
            "JAX is computing in float32, which loses accuracy in long runs. Call jaxflu.setup() "
            'first for float64, or jaxflu.setup(precision="float32") to keep float32.',
            JaxfluWarning,
            stacklevel=4,
        )


def _use_cores(cores: int | None) -> None:
    chosen_by_user = (
        jax.config.values["jax_num_cpu_devices"] > 0
        or "xla_force_host_platform_device_count" in os.environ["XLA_FLAGS"]
    )
    if cores is None and chosen_by_user:
        return
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        jax.config.update("jax_num_cpu_devices", cores or usable or 1)
    except RuntimeError:
        warnings.warn(
            "JAX had started before jaxflu.setup(), so the cores and the tuned compiler options "
            "could not be set and work will be slower. Call setup() before making any array.",
            JaxfluWarning,
            stacklevel=3,
        )


def _use_cache(cache: bool | str | os.PathLike[str]) -> None:
    if cache is False or (cache is True and jax.config.values["jax_compilation_cache_dir"]):
        return
    try:
        folder = _default_cache() if cache is True else Path(cache)
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        warnings.warn(
            f"Compiled code will not be kept: {error}. Set JAXFLU_CACHE to a writable folder.",
            JaxfluWarning,
            stacklevel=3,
        )
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


def _default_cache() -> Path:
    if chosen := os.environ.get("JAXFLU_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxflu"
