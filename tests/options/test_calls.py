import warnings

from dask_dclbm.options.calls import public_call


def test_filters_that_overlapping_threads_leave_behind_end_with_the_call():
    before = list(warnings.filters)
    first, second = warnings.catch_warnings(), warnings.catch_warnings()
    with public_call():
        first.__enter__()
        warnings.simplefilter("ignore", RuntimeWarning)
        second.__enter__()
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)
        assert warnings.filters != before
    assert warnings.filters == before
