"""Distinguish a worker that cannot see a file from a file that is missing or damaged."""

from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client

from dask_dclbm import files
from dask_dclbm.errors import InputError, TransientError

_ADVICE = (
    "Use a path that all machines mount, or object storage for which every worker has the driver "
    "and the credentials."
)

# On a worker, the paths that it is known to see.
_SEEN: set[str] = set()


class SharedPaths:
    """The files and folders that every worker must see, whenever it joins."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._urls: list[str] = []

    def require(self, url: str) -> None:
        """Raise an error unless all current workers see `url`. Later workers are checked too."""
        url = files.absolute(url)
        answers = self._client.run(_sees, url, on_error="return")
        if unable := [worker for worker, answer in answers.items() if _is_no(answer)]:
            raise InputError(
                f"{len(unable)} of {len(answers)} workers, such as {unable[0]}, cannot see "
                f"{files.shown(url)}. {_ADVICE}"
            )
        if url not in self._urls:
            self._urls.append(url)

    def mounted(self) -> tuple[str, ...]:
        """Return the local paths that are still in use, for a task to check before it runs.

        A worker without the mount would write to its own disk, where nobody finds the files.
        """
        self._urls = [url for url in self._urls if not files.is_local(url) or files.exists(url)]
        return tuple(filter(files.is_local, self._urls))

    @contextmanager
    def checking_errors(self) -> Iterator[None]:
        """If a task fails on a file that the driver can read, raise an error about its worker."""
        try:
            yield
        except (InputError, FileNotFoundError, NotADirectoryError, PermissionError) as error:
            if (worker := vars(error).get("worker")) and (fault := self._fault_of(worker, error)):
                raise fault from None
            raise

    def _fault_of(self, worker: str, error: Exception) -> Exception | None:
        if isinstance(error, _UnseenError):
            return _cannot_see_error(worker, error.args[0])
        for url in self._urls:
            if self._fails_to_see(worker, url) and files.exists(url):
                return _cannot_see_error(worker, url)
        if isinstance(error, InputError) and error.reread:
            url, read = error.reread
            try:
                read()
            except InputError as damage:
                return damage
        elif not (
            isinstance(error, FileNotFoundError) and (url := error.filename)
        ) or not files.exists(url):
            return None
        return TransientError(
            f"The worker {worker} cannot read {files.shown(url)} as this machine does. The data is "
            "sound: check that the worker mounts the same file system, and run the command again."
        )

    def _fails_to_see(self, worker: str, url: str) -> bool:
        if worker not in self._client.nthreads():
            return False
        answers = self._client.run(_sees, url, workers=[worker], on_error="return")
        return _is_no(answers[worker])


class _UnseenError(InputError):
    """A worker does not see the path that is this error's argument."""


def require_here(paths: tuple[str, ...]) -> None:
    """On a worker, raise unless it sees `paths`. Each is looked up only once."""
    for path in paths:
        if path not in _SEEN and not _sees(path):
            raise _UnseenError(path)


def forget() -> None:
    """On a worker, forget which paths it has seen."""
    _SEEN.clear()


def _sees(url: str) -> bool:
    if found := files.exists(url):
        _SEEN.add(url)
    return found


def _is_no(answer: object) -> bool:
    # A worker that dies while it is asked gives a connection error, which does not mean "no".
    return answer is False or isinstance(answer, InputError | PermissionError)


def _cannot_see_error(worker: str, url: str) -> InputError:
    return InputError(
        f"The worker {worker} cannot see {files.shown(url)}, though this machine can. {_ADVICE}"
    )
