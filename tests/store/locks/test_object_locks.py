import json
import subprocess
import sys
import threading
import time

import pytest
from botocore.exceptions import EndpointConnectionError

from dask_dclbm import files
from dask_dclbm.errors import TransientError
from dask_dclbm.files import conditional
from dask_dclbm.store.locks import object_locks
from dask_dclbm.store.locks.locking import LockedError, exclusive, is_held


@pytest.fixture
def lock(s3_bucket, monkeypatch):
    monkeypatch.setattr(object_locks, "RENEWAL_SECONDS", 0.05)
    return f"{s3_bucket}/.lock"


@pytest.fixture
def plant(s3_bucket, lock):
    """Write the lock of a run that has ended without releasing it."""
    with exclusive(s3_bucket):
        holder = json.loads(files.read_bytes(lock))
    assert not files.exists(lock)
    return lambda **changes: files.write_atomically(lock, json.dumps(holder | changes).encode())


def test_a_second_writer_in_the_same_process_is_refused(s3_bucket, caplog):
    with exclusive(s3_bucket), pytest.raises(LockedError), exclusive(s3_bucket):
        pass
    assert "Waiting" not in caplog.text


@pytest.mark.parametrize("skew", [0, 1000])
def test_a_lock_that_nobody_renews_is_waited_out(skew, s3_bucket, plant, caplog):
    plant(machine="a killed pod", renewed=time.time() + skew, expiry=0.5)
    with exclusive(s3_bucket) as hold:
        hold()
    assert hold.taken_over
    assert "may have died. Waiting up to" in caplog.text


@pytest.mark.parametrize("skew", [0, -1000])
def test_a_lock_that_is_renewed_elsewhere_is_refused(skew, s3_bucket, plant, monkeypatch):
    def renew(*pause):
        plant(machine="another", renewed=time.time() + skew, renewal=10)

    renew()
    monkeypatch.setattr(object_locks.time, "sleep", renew)
    with pytest.raises(LockedError, match="Another run is writing"), exclusive(s3_bucket):
        pass


def test_the_lock_of_a_dead_process_on_this_machine_is_taken_at_once(s3_bucket, plant, caplog):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    for dead in ({"process": ended.pid}, {}):
        plant(**dead)
        with exclusive(s3_bucket) as hold:
            hold()
    assert "Waiting" not in caplog.text


def test_of_two_who_take_over_a_dead_lock_one_is_refused(s3_bucket, lock, plant, s3_traffic):
    plant(machine="another", renewed=0)

    def get_there_first(method, target):
        if method == "PUT":
            s3_traffic.reset()
            plant(machine="a third", id="rival")

    s3_traffic.fault = get_there_first
    with pytest.raises(LockedError), exclusive(s3_bucket):
        pass
    assert json.loads(files.read_bytes(lock))["id"] == "rival"


@pytest.mark.parametrize("error", [EndpointConnectionError(endpoint_url="x"), RuntimeError()])
def test_renewals_go_on_after_any_failure(error, s3_bucket, lock, no_pauses, monkeypatch):
    renewed, failures, write = threading.Event(), [error] * 10, conditional._write_conditionally

    def flaky(*arguments):
        if failures:
            raise failures.pop()
        renewed.set()
        return write(*arguments)

    with exclusive(s3_bucket) as hold:
        monkeypatch.setattr(conditional, "_write_conditionally", flaky)
        assert renewed.wait(60)
        hold()


def test_a_lease_that_cannot_be_seen_is_not_taken_for_ended(lock, s3_traffic):
    s3_traffic.fault = lambda method, target: 500
    with pytest.raises(TransientError):
        is_held(lock)
