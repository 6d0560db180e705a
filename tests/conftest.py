import logging
import os
import threading
import uuid
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
from hypothesis import HealthCheck, settings
from werkzeug import Request, Response
from werkzeug.serving import make_server

from dask_dclbm.files import failures

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# On a busy machine, a killed worker can take longer to restart than Dask waits by default.
dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"})


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the labelled data sets are not at ../shared/data")
    return folder


@pytest.fixture
def clock(monkeypatch):
    """Stop the clock that tells which events are dated in the future, and return its time."""
    now = datetime(2026, 12, 20, tzinfo=UTC)
    monkeypatch.setattr("dask_dclbm.readers.fields.times.time", SimpleNamespace(time=now.timestamp))
    return now


@pytest.fixture(scope="session")
def client():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


class S3Traffic:
    """Stands before moto, to record each request as (method, path and query) and to fail some.

    `fault(method, target)` answers None to serve a request, an HTTP status to refuse it, "after"
    to serve it and then report a 500, or "cut" to end the response halfway.
    """

    def __init__(self, application):
        self.application = application
        self.one_at_a_time = threading.Lock()  # moto checks a condition and writes in two steps.
        self.reset()

    def reset(self):
        self.requests, self.n_failed, self.fault = [], 0, lambda method, target: None

    def __call__(self, environ, start_response):
        request = Request(environ)
        target = request.full_path.rstrip("?")
        self.requests.append((request.method, target))
        fault = self.fault(request.method, target)
        if isinstance(fault, int):
            request.get_data()
        else:
            with self.one_at_a_time:
                response = Response.from_app(self.application, environ, buffered=True)
        self.n_failed += fault is not None
        if fault == "cut":
            content = response.get_data()
            response.response = [content[: len(content) // 2]]
        elif fault is not None:
            status = 500 if fault == "after" else fault
            code = {403: "AccessDenied", 501: "NotImplemented"}.get(status, "InternalError")
            body = f"<Error><Code>{code}</Code><Message>Injected fault</Message></Error>"
            response = Response(body, status, mimetype="application/xml")
        return response(environ, start_response)


@pytest.fixture(scope="session")
def s3_server():
    from moto.server import DomainDispatcherApplication, create_backend_app

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    traffic = S3Traffic(DomainDispatcherApplication(create_backend_app))
    server = make_server("127.0.0.1", 0, traffic, threaded=True)
    thread = threading.Thread(target=server.serve_forever, daemon=True)
    thread.start()
    yield server
    server.shutdown()
    thread.join()


@pytest.fixture(scope="session")
def s3_endpoint(s3_server):
    return f"http://127.0.0.1:{s3_server.port}"


@pytest.fixture
def no_pauses(monkeypatch):
    """Retry as often as ever, but at once."""
    monkeypatch.setattr(failures, "PAUSES", (0,) * len(failures.PAUSES))


@pytest.fixture
def s3_traffic(s3_server, s3_bucket, no_pauses, monkeypatch):
    """The `S3Traffic` of `s3_bucket`. botocore's own slow retries are off, so every fault shows."""
    import s3fs

    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    s3fs.S3FileSystem.clear_instance_cache()
    s3_server.app.reset()
    yield s3_server.app
    s3_server.app.reset()


@pytest.fixture
def s3_bucket(s3_endpoint, monkeypatch):
    import s3fs

    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_endpoint)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy-key-id")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-secret-key")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    s3fs.S3FileSystem.clear_instance_cache()
    name = f"bucket-{uuid.uuid4().hex[:12]}"
    s3fs.S3FileSystem(endpoint_url=s3_endpoint).mkdir(name)
    yield f"s3://{name}"
    s3fs.S3FileSystem.clear_instance_cache()
