"""Connect to a running scheduler, and fail with one clear error if it dies or stops responding."""

import asyncio
import concurrent.futures
import json
import logging
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client
from distributed.comm.core import FatalCommClosedError
from distributed.utils import silence_logging_cmgr

from dask_dclbm import files
from dask_dclbm.errors import InputError, TransientError
from dask_dclbm.files import redact

_WATCH_SECONDS = 1.0
# A scheduler is given up after this many of Dask's TCP time-outs without an answer.
SILENT_TIMEOUTS = 2.0
# After an error, a scheduler that does not respond within these seconds is taken to be its cause.
_ANSWER_SECONDS = 10
_CANCELLED = (concurrent.futures.CancelledError, asyncio.CancelledError)
# Certificates that are refused, or that cannot be read.
_PERMANENT_ERRORS = (FatalCommClosedError, ssl.SSLError, FileNotFoundError, PermissionError)


@contextmanager
def joined(scheduler: str, timeout: float) -> Iterator[Client]:
    """Yield a client for a scheduler's address or file. It closes if the scheduler is lost."""
    # Dask logs a traceback for each call that a lost scheduler cuts off.
    with (
        silence_logging_cmgr(logging.CRITICAL),
        _closing(_open(_address(scheduler), timeout)) as client,
    ):
        watch = asyncio.run_coroutine_threadsafe(_close_when_lost(client), client.loop.asyncio_loop)
        try:
            yield client
        finally:
            watch.cancel()
            if not is_connected(client):
                # Its attempt to reconnect may be cancelled only after this block, and logs that.
                logging.getLogger("distributed.client").addFilter(_is_no_cancellation)


@contextmanager
def _closing(client: Client) -> Iterator[Any]:
    try:
        yield client
    finally:
        try:
            client.close()
        except RuntimeError:  # Dask cannot close just as an attempt to connect times out.
            client.close()


def _is_no_cancellation(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], _CANCELLED))


def is_connected(client: Client) -> bool:
    """Tell whether the client still gets the scheduler's reports."""
    stream = client.scheduler_comm
    return client.status == "running" and stream is not None and not stream.closed()


@contextmanager
def explaining_loss(client: Client) -> Iterator[None]:
    """Replace the error of a block by a `TransientError` if the scheduler is its cause.

    Dask raises errors of many kinds once it has lost its scheduler, depending on the moment.
    """
    where = f" at {redact(client.scheduler.address)}" if client.scheduler else ""
    try:
        yield
    except (InputError, TransientError):
        raise
    except (Exception, asyncio.CancelledError) as error:
        if not _responds(client):
            what = "has stopped, or cannot be reached any more"
        elif isinstance(error, _CANCELLED):
            what = "was restarted, or has cancelled this run's tasks"
        else:
            raise
        raise TransientError(
            f"The Dask scheduler{where} {what}. Run the same command again once it is back."
        ) from error


def _address(scheduler: str) -> str:
    if "://" in scheduler or not (scheduler.endswith(".json") or files.exists(scheduler)):
        return scheduler
    try:
        return str(json.loads(files.read_bytes(scheduler))["address"])
    except (FileNotFoundError, IsADirectoryError):
        problem = f"There is no scheduler file {scheduler}"
    except (ValueError, KeyError, TypeError):
        problem = f"The scheduler file {scheduler} holds no address"
    raise InputError(f"{problem}. Start the scheduler first.")


def _open(address: str, timeout: float) -> Client:
    try:
        return Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        is_transient = isinstance(error, OSError) and not isinstance(error, _PERMANENT_ERRORS)
        raise (TransientError if is_transient else InputError)(
            f"Cannot reach the Dask scheduler at {redact(address)} "
            f"({redact(error) or 'no answer'}). Check the address, that the scheduler runs, and "
            "for tls:// Dask's TLS settings."
        ) from None


async def _close_when_lost(client: Client) -> None:
    """Close the client, which ends every call that waits for it, once the scheduler is gone.

    Otherwise the client would wait for ever for a scheduler that is frozen but still connected.
    """
    max_silence = SILENT_TIMEOUTS * parse_timedelta(
        dask.config.get("distributed.comm.timeouts.tcp")
    )
    # Counted in steps, so that time for which this process was suspended does not count.
    silence, ping = 0.0, asyncio.ensure_future(_ping(client))
    try:
        while is_connected(client) and silence <= max_silence:
            await asyncio.sleep(_WATCH_SECONDS)
            silence += _WATCH_SECONDS
            if ping.done():
                silence = 0 if ping.result() else silence
                ping = asyncio.ensure_future(_ping(client))
    finally:
        ping.cancel()
    with suppress(Exception):
        await client.close()


def _responds(client: Client) -> bool:
    with suppress(TimeoutError):
        return is_connected(client) and client.sync(_ping, client, callback_timeout=_ANSWER_SECONDS)
    return False


async def _ping(client: Client) -> bool:
    try:
        await client.scheduler.identity(n_workers=0)
    except Exception:
        return False
    return True
