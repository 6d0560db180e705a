"""Tell the failures of storage that may pass from those that will not, and retry the first."""

import errno
import random
import sys
import time
from collections.abc import Callable, Iterator
from itertools import chain
from typing import TypeVar

from dask_dclbm.errors import InputError, TransientError, printable
from dask_dclbm.files.paths import PathLike, redact, shown

T = TypeVar("T")

# The longest pause before each retry, in seconds.
PAUSES = (0.2, 0.5, 1.0, 2.0, 4.0)
# Drivers retry too, so one attempt can be long. None starts this long after the first has failed.
_PATIENCE_SECONDS = 30

_PASSING_ERRNOS = {
    "EAGAIN",
    "EBUSY",
    "ECOMM",
    "EHOSTDOWN",
    "EHOSTUNREACH",
    "EINTR",
    "EIO",
    "ENETDOWN",
    "ENETRESET",
    "ENETUNREACH",
    "ENOLCK",
    "ENOLINK",
    "ENOTCONN",
    "EREMOTEIO",
    "ESTALE",
}
# The drivers are optional, so their errors are known by the names of their classes.
_PASSING_CLASSES = {
    "ConnectionError",  # Python's, botocore's and that of requests
    "TimeoutError",
    "gaierror",
    "ClientConnectionError",  # aiohttp
    "ClientPayloadError",
    "CredentialRetrievalError",  # botocore
    "FlexibleChecksumError",
    "HTTPClientError",
    "IncompleteReadError",
    "ResponseParserError",
    "IncompleteRead",  # http.client and urllib3
    "ServiceRequestError",  # Azure
    "ServiceResponseError",
}
_CERTIFICATE_CLASSES = {"SSLCertVerificationError", "ClientConnectorCertificateError"}
_CREDENTIAL_CLASSES = {
    "NoCredentialsError",
    "PartialCredentialsError",
    "ProfileNotFound",
    "SSOError",
    "TokenRetrievalError",
    "DefaultCredentialsError",  # Google
    "ClientAuthenticationError",  # Azure
}
# S3 sends these with a status of 400 or 409.
_PASSING_CODES = {
    "BadDigest",
    "ConditionalRequestConflict",
    "IncompleteBody",
    "OperationAborted",
    "RequestTimeout",
    "SlowDown",
    "Throttling",
    "ThrottlingException",
}


def retrying(url: PathLike, action: Callable[[], T]) -> T:
    """Return `action()`, which uses the storage at `url` and must be safe to repeat.

    A failure that may pass is retried with back-off, and then raised as `TransientError`. Missing
    credentials raise `InputError`. `FileNotFoundError` comes through only if it is definite.
    """
    # Clearing up after an outage gets one attempt, or each of its steps would wait all over again.
    pauses = iter(() if isinstance(sys.exception(), TransientError) else PAUSES)
    deadline = None
    while True:
        try:
            return action()
        except (InputError, TransientError):
            raise
        except Exception as error:
            if not may_pass(error):
                if refusal := _refusal(url, error):
                    raise refusal from None
                raise
            cause = _describe(error)
        deadline = deadline or time.monotonic() + _PATIENCE_SECONDS
        pause = next(pauses, None)
        if pause is None or time.monotonic() > deadline:
            # Raised outside the handler, as a worker may be unable to pickle a driver's error.
            raise TransientError(
                f"The storage at {shown(url)} keeps failing ({cause}). "
                "This may pass: run the same command again later."
            )
        time.sleep(pause * random.uniform(0.5, 1))


def may_pass(error: BaseException) -> bool:
    """Tell whether an error of a file system is a 5xx, throttling, a time-out or the like."""
    if status := http_status(error):
        throttled = any(_s3_code(cause) in _PASSING_CODES for cause in _causes(error))
        return throttled or status in (408, 429) or (status >= 500 and status != 501)
    classes = _class_names(error)
    if classes & (_CERTIFICATE_CLASSES | _CREDENTIAL_CLASSES):
        return False
    if classes & _PASSING_CLASSES or isinstance(error, TransientError):
        return True
    if isinstance(error, OSError) and error.errno is not None:
        return errno.errorcode.get(error.errno) in _PASSING_ERRNOS
    return type(error) is OSError  # Drivers raise this for whatever they cannot name.


def http_status(error: BaseException) -> int | None:
    """Return the status of the HTTP response that led to `error`, if one did."""
    if "PayloadEncodingError" in _class_names(error):
        return None  # aiohttp gives the code 400 to a response that was cut short.
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        if isinstance(response, dict):
            found = [response.get("ResponseMetadata", {}).get("HTTPStatusCode")]
        else:
            found = [getattr(response, "status_code", None)]
        named = (getattr(cause, name, None) for name in ("status", "status_code", "code"))
        for status in chain(found, named):
            if isinstance(status, int) and 300 <= status < 600:
                return status
    return None


def _refusal(url: PathLike, error: Exception) -> Exception | None:
    """Return a clearer error for a lasting failure, where the driver's own would mislead."""
    where, classes = shown(url), _class_names(error)
    if classes & _CREDENTIAL_CLASSES:
        return InputError(
            f"There are no usable credentials for {where} ({_describe(error)}). Give them to this "
            "process and to every worker: for S3, in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    status = http_status(error)
    if status in (401, 403):
        return PermissionError(errno.EACCES, f"Access was refused ({_describe(error)})", where)
    # fsspec's HTTP driver reports every failure of a look-up as a missing file.
    is_false_absence = isinstance(error, FileNotFoundError) and (
        status not in (None, 404, 410) or classes & _CERTIFICATE_CLASSES
    )
    is_foreign = not isinstance(error, OSError) and (status or "BotoCoreError" in classes)
    if is_false_absence or is_foreign:
        return InputError(f"Cannot use {where}: {_describe(error)}.")
    return None


def _describe(error: BaseException) -> str:
    cause = error.__cause__ if isinstance(error, FileNotFoundError) and error.__cause__ else error
    text = getattr(cause, "strerror", None) or str(cause) or type(cause).__name__
    status = http_status(error)
    prefix = f"HTTP {status}: " if status and str(status) not in text else ""
    return prefix + printable(redact(text), 200).rstrip(".")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen: set[int] = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__


def _class_names(error: BaseException) -> set[str]:
    return {base.__name__ for cause in _causes(error) for base in type(cause).__mro__}


def _s3_code(error: BaseException) -> str | None:
    response = getattr(error, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None
