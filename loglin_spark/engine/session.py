"""Finding or starting a Spark session."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from loglin_spark.errors import InputError
from loglin_spark.progress import log

_GET_JAVA = (
    "Install Java 17 or later (Debian and Ubuntu: apt install default-jre-headless; macOS: brew install "
    "openjdk@17; Windows: winget install Microsoft.OpenJDK.17), or use --engine local, which needs none."
)


def under_spark_submit() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def in_cluster_mode() -> bool:
    """Whether spark-submit put this driver in a container of the cluster's."""
    existing = active_session()
    if existing is None or "connect" in type(existing).__module__:
        return False
    return existing.conf.get("spark.submit.deployMode", "client") == "cluster"


def ignore_pandas_warning() -> None:
    """pyspark warns of pandas 3 even on the Arrow paths, which are all that we use."""
    warnings.filterwarnings("ignore", message=".*pandas >= 3.*")


def is_spark_frame(data: object) -> bool:
    return type(data).__module__.startswith("pyspark.sql") and hasattr(data, "sparkSession")


def active_session() -> Any:
    """The session that the user or the platform has made, if any."""
    if "pyspark.sql" not in sys.modules:
        return None
    from pyspark.sql import SparkSession

    try:
        return SparkSession.active()
    except Exception:  # Its type differs between releases.
        return None


@contextmanager
def session(master: str | None = None, remote: str | None = None) -> Iterator[Any]:
    """The user's session, left as it is, or else a new one that is stopped on exit."""
    existing = active_session()
    if existing is not None:
        _check_same_cluster(existing, master, remote)
        yield existing
        return
    started = start(master, remote)
    try:
        yield started
    finally:
        started.stop()


def _check_same_cluster(existing: Any, master: str | None, remote: str | None) -> None:
    connected = "connect" in type(existing).__module__
    if (remote and not connected) or (master and (connected or existing.sparkContext.master != master)):
        raise InputError(
            f"A Spark session is already running, and it is not on {master or remote}. "
            "Stop it first, or leave out master and remote to use it."
        )


def start(master: str | None = None, remote: str | None = None, settings: Mapping[str, str] = {}) -> Any:
    """A new session: on `master`, at `remote`, as spark-submit set it up, or else on this machine."""
    import pyspark
    from pyspark.sql import SparkSession

    ignore_pandas_warning()
    remote = remote or (None if master else os.environ.get("SPARK_REMOTE"))
    builder = SparkSession.builder
    if remote and not remote.startswith("local"):
        _check_remote(remote)
        return builder.remote(remote).getOrCreate()
    options = {"spark.app.name": "loglin", "spark.ui.showConsoleProgress": "false"}
    if under_spark_submit():
        options |= _unset_by_the_site()
    else:
        master = master or "local[*]"
        _check_master(remote or master)
        check_java()
        options["spark.log.level"] = "OFF"
        if (remote or master).startswith("local"):
            os.environ.setdefault("SPARK_HOME", str(Path(pyspark.__file__).parent))
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
            options |= _ON_THIS_MACHINE | _FASTER_PASSES
    for key, value in (options | dict(settings)).items():
        builder = builder.config(key, value)
    if remote or master:
        builder = builder.remote(remote) if remote else builder.master(str(master))
    log.info("Starting Spark")
    with _jvm_output_aside(), warnings.catch_warnings():
        # Over Connect the settings start the server, and are then in vain set again.
        warnings.filterwarnings("ignore", message="Failed to set")
        started = builder.getOrCreate()
    if under_spark_submit():
        started.sparkContext.setLogLevel("ERROR")
    return started


_LIGHT_JVM = "-XX:+IgnoreUnrecognizedVMOptions -XX:TieredStopAtLevel=1 -XX:+UseParallelGC"
_ON_THIS_MACHINE = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.connect.grpc.binding.address": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.driver.memory": os.environ.get("SPARK_DRIVER_MEMORY", "3g"),
    "spark.locality.wait": "0",
    "spark.shuffle.compress": "false",
    # The JVM only moves bytes, and its optimising compiler would take the cores from the kernels.
    "spark.driver.extraJavaOptions": _LIGHT_JVM,
    "spark.executor.extraJavaOptions": _LIGHT_JVM,
}
_FASTER_PASSES = {"spark.sql.execution.arrow.maxBytesPerBatch": "4m", "spark.rdd.compress": "false"}


def _unset_by_the_site() -> dict[str, str]:
    """Those of our settings on which spark-submit and its defaults are silent."""
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()
    given = SparkConf()
    defaults = Path(os.environ.get("SPARK_CONF_DIR") or Path(os.environ.get("SPARK_HOME", ""), "conf"))
    with suppress(OSError):
        site = re.search(
            r"(?m)^\s*spark\.master[\s=:]+(\S+)", (defaults / "spark-defaults.conf").read_text("latin-1")
        )
        if site and not site[1].startswith("local") and given.get("spark.master") == "local[*]":
            print(
                f"Warning: this job runs on this machine alone, though the site's master is {site[1]}. "
                "--properties-file replaces the site's settings: leave it out, or add --load-spark-defaults.",
                file=sys.stderr,
            )
    return {key: value for key, value in _FASTER_PASSES.items() if not given.contains(key)}


def _check_remote(remote: str) -> None:
    """The client would retry a wrong address for ten minutes. The URL may hold a token, so is not shown."""
    found = re.match(r"sc://(\[[^\]]+\]|[^:/;]+)(?::(\d{1,5}))?(/|$)", remote)
    if not found or int(found[2] or 0) > 65535:
        raise InputError("--remote takes a Spark Connect URL, such as sc://host:15002.")
    if not any(name.lower() in ("grpc_proxy", "https_proxy", "http_proxy") for name in os.environ):
        host, port = found[1].strip("[]"), int(found[2] or 15002)
        try:
            socket.create_connection((host, port), timeout=15).close()
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"No Spark Connect server answers at {host}:{port} ({error}). Check --remote."
            ) from None


def _check_master(master: str) -> None:
    known = r"local(\[(\*|[1-9]\d*)(\s*,\s*\d+)?\])?|local-cluster\[\d+,\s*\d+,\s*\d+\]|yarn|(spark|k8s)://.+"
    if not re.fullmatch(known, master):
        raise InputError(
            f"{master!r} is no Spark master. Give --master as local[2], spark://host:7077, yarn or k8s://..."
        )


def check_java() -> None:
    import pyspark

    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home, "bin")) if home else None)
    if java is None:
        where = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise InputError(f"Spark needs Java, and there is none {where}. {_GET_JAVA}")
    answer = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    version = re.search(r'version "(?:1\.)?(\d+)', answer.stderr)
    oldest = 8 if pyspark.__version__.startswith("3.") else 17
    if answer.returncode or (version and int(version[1]) < oldest):
        raise InputError(
            f"The Java at {java} is too old for Spark {pyspark.__version__}, or does not run. {_GET_JAVA}"
        )


@contextmanager
def _jvm_output_aside() -> Iterator[None]:
    """Give a JVM launched inside the block a file for its standard error, shown only if it fails."""
    if os.environ.get("LOGLIN_DEBUG") or under_spark_submit():
        yield
        return
    sys.stderr.flush()
    with tempfile.TemporaryFile() as aside:
        original = os.dup(2)
        os.dup2(aside.fileno(), 2)
        try:
            yield
        except Exception as error:
            aside.seek(0)
            said = aside.read().decode(errors="replace")[-1500:]
            raise RuntimeError(f"Spark did not start: {str(error)[:500]}\n{said}") from None
        finally:
            os.dup2(original, 2)
            os.close(original)
