"""The context of every public call from Python: progress, warnings and spelling of options."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from dask_dclbm.errors import FitWarning, InputWarning
from dask_dclbm.options.spelling import Spelling, current_spelling, respell, spelling_with
from dask_dclbm.progress import Note, Progress, Step, silent

# A warning points at the user's code, past `public_call`, contextlib and the public function.
_CALLER_STACK_LEVEL = 4

_SHOWN_AS_NOTES = ContextVar("warnings are shown as notes", default=False)


@contextmanager
def public_call(
    progress: Progress | None = None, verbose: bool = False, spelling: Spelling | None = None
) -> Iterator[Progress]:
    """Yield the progress callback for one call, and issue its warnings when the call ends.

    They wait until then because they may come from any thread, and a filter may make them errors.
    """
    spell, pending = spelling or current_spelling(), []
    with _display(verbose) as display:

        def listen(event: Step | Note) -> None:
            if isinstance(event, Note):
                event = replace(event, text=respell(event.text, spell))
            if isinstance(event, Note) and event.warning:
                pending.append(event)
            else:
                display(event)
            if progress:
                progress(event)

        # Dask and scikit-learn change the warning filters for a moment. Where two threads do so at
        # once, one restores the other's change, which would then outlast the call.
        with spelling_with(spell), warnings.catch_warnings():
            yield listen
    for note in () if _SHOWN_AS_NOTES.get() else pending:
        warnings.warn(note.text, _category(note), stacklevel=_CALLER_STACK_LEVEL)


@contextmanager
def warnings_as_notes_only() -> Iterator[None]:
    """Issue no Python warnings, for a front end that shows the notes themselves."""
    token = _SHOWN_AS_NOTES.set(True)
    try:
        yield
    finally:
        _SHOWN_AS_NOTES.reset(token)


@contextmanager
def _display(verbose: bool) -> Iterator[Progress]:
    if not verbose:
        yield silent
        return
    from dask_dclbm.console import open_console

    console = open_console()
    try:
        yield console
    finally:
        console.close()


def _category(note: Note) -> type[Warning]:
    if note.about == "convergence":
        from sklearn.exceptions import ConvergenceWarning

        return ConvergenceWarning
    return FitWarning if note.about == "fit" else InputWarning
