"""Use workers on other machines, through a scheduler that is already running or through batch jobs.

dask-jobqueue submits the jobs, and `keeper` replaces those that end.
"""

import json
import logging
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask_jobqueue
from dask_jobqueue import JobQueueCluster
from distributed import Client, Security

from lensscan.cluster import MOST_WORKERS, ClusterError
from lensscan.cluster.keeper import Keeper
from lensscan.errors import InputError, read_toml

logger = logging.getLogger(__name__)

SYSTEMS = {
    name.lower(): f"{name}Cluster" for name in ("SLURM", "HTCondor", "PBS", "SGE", "LSF", "OAR", "Moab")
}
_TIMEOUT = 10  # s for a connection to the scheduler; a choice that bears a slow network


def connect(scheduler: str, ca_file: str | None, cert: str | None, key: str | None) -> Client:
    """Return a client of a running scheduler, over TLS if PEM files are given.

    `scheduler` is an address, or the file that `dask scheduler --scheduler-file` writes.
    """
    address = _address_in(Path(scheduler)) if scheduler.endswith(".json") else scheduler
    files = {"tls_ca_file": ca_file, "tls_client_cert": cert, "tls_client_key": key}
    given = {name: file for name, file in files.items() if file is not None}
    if absent := [file for file in given.values() if not Path(file).is_file()]:
        raise InputError(f"{absent[0]}: no such file. The --tls options take PEM files.")
    security: Any = Security(**given, **({"require_encryption": True} if given else {}))
    if "://" not in address:
        address = f"{'tls' if security.require_encryption else 'tcp'}://{address}"
    protocol, _, host_and_port = address.partition("://")
    if not host_and_port.rpartition(":")[2].isdecimal():
        raise InputError(f"{scheduler}: give the scheduler as tcp://HOST:PORT or tls://HOST:PORT.")
    if given and protocol != "tls":
        raise InputError(
            f"{scheduler}: this address is not encrypted. With certificates, use tls://HOST:PORT."
        )
    if protocol == "tls" and not (security.tls_ca_file and security.tls_client_cert):
        raise InputError(
            f"{scheduler}: TLS needs a certificate. Give --tls-ca-file, --tls-cert and --tls-key, "
            "or set distributed.comm.tls in Dask's configuration."
        )
    try:
        security.get_connection_args("client")
    except (ssl.SSLError, OSError) as error:
        raise InputError(
            f"The TLS files cannot be used ({error}). Give PEM files that belong together."
        ) from error
    try:
        return Client(address, security=security, timeout=_TIMEOUT)
    except ValueError as error:
        raise InputError(f"{scheduler}: {error}") from error
    except Exception as error:  # a refused handshake arrives as one of several types
        raise ClusterError(
            f"{address}: no connection to the scheduler ({error.__cause__ or error}). "
            "Check that it runs there, whether it uses TLS, and that it trusts your certificate."
        ) from error


def _address_in(file: Path) -> str:
    try:
        return str(json.loads(file.read_text())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{file}: holds no scheduler's address. Give the scheduler's --scheduler-file."
        ) from error


@contextmanager
def batch_client(file: str, scheduler_options: dict[str, Any]) -> Iterator[Client]:
    """Submit the jobs that a TOML file describes, and yield a client for their workers.

    The scheduler runs in this process. The jobs are cancelled at the end of the block.
    """
    cluster, jobs = make_cluster(file, scheduler_options)
    with cluster, Client(cluster) as client:
        keeper = Keeper(cluster, jobs)
        try:
            cluster.sync(keeper.begin)
        except (RuntimeError, OSError, ValueError) as error:
            raise ClusterError(f"{file}: the jobs cannot be submitted. {str(error).strip()}") from error
        logger.info("Submitted %d job(s).", jobs)
        try:
            yield client
        finally:
            cluster.sync(keeper.end)


def make_cluster(file: str, scheduler_options: dict[str, Any]) -> tuple[JobQueueCluster, int]:
    """Return the cluster that a TOML file describes, still without jobs, and the number of jobs to run."""
    options = read_toml(Path(file), "See cluster/ for examples.")
    system, jobs = str(options.pop("system", "")).lower(), options.pop("jobs", None)
    if system not in SYSTEMS:
        raise InputError(f"{file}: set system to one of {', '.join(SYSTEMS)}.")
    if type(jobs) is not int or not 1 <= jobs <= MOST_WORKERS:
        raise InputError(f"{file}: set jobs to the number of jobs to keep running, from 1 to {MOST_WORKERS}.")
    # Whoever reaches a Dask scheduler can run code as its user, so TLS is on unless the file says otherwise.
    defaults = {"processes": options.get("cores"), "security": True, "shared_temp_directory": str(Path.cwd())}
    options = defaults | options | {"silence_logs": logging.CRITICAL}
    options["security"] = options["security"] or None
    try:
        options["scheduler_options"] = scheduler_options | options.get("scheduler_options", {})
        return getattr(dask_jobqueue, SYSTEMS[system])(**options), jobs
    except (ValueError, TypeError, KeyError, AttributeError, RuntimeError, ImportError) as error:
        raise InputError(
            f"{file}: dask-jobqueue refuses these settings: {str(error).splitlines()[0]} "
            f"The keys are those of dask_jobqueue.{SYSTEMS[system]}."
        ) from error
