import numpy as np
import pytest

from dask_dclbm.chunks import from_scipy
from dask_dclbm.errors import TransientError
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.stages import checkpoint
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Note, Step
from dask_dclbm.runtime import connect
from dask_dclbm.simulation import PlantedLog

CELLS = PlantedLog(3_000, 200, 3, 4, 60_000, pattern="overlapping").draw().matrix
MATRIX = from_scipy(CELLS, chunk_nnz=10_000)
SETTINGS = FitSettings(max_clusters=7)


@pytest.fixture(autouse=True)
def every_stage_is_saved(monkeypatch, small_samples):
    monkeypatch.setattr(checkpoint, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)


def fit(folder, stop_at=None, matrix=MATRIX, settings=SETTINGS, after=0):
    notes = []

    def listen(event):
        if isinstance(event, Note):
            notes.append(event.text)
        if isinstance(event, Step) and event.stage == stop_at and event.done >= after:
            raise KeyboardInterrupt

    with connect(progress=listen) as runtime:
        found = fit_matrix(matrix, settings, runtime, checkpoint=str(folder))
    return found, any("Resuming" in note for note in notes)


def test_a_fit_stopped_in_every_stage_in_turn_ends_as_an_undisturbed_one(tmp_path):
    undisturbed, _ = fit(tmp_path / "calm")
    for stage in ("search", "grow", "refine", "check", "iterate"):
        with pytest.raises(KeyboardInterrupt):
            fit(tmp_path, stage)
    found, resumed = fit(tmp_path)
    assert resumed
    assert (found.lower_bounds, found.sizes) == (undisturbed.lower_bounds, undisturbed.sizes)
    assert found.held_out == undisturbed.held_out
    np.testing.assert_array_equal(found.model.column_posterior, undisturbed.model.column_posterior)


def test_a_fit_stopped_as_it_grows_past_the_default_cap_ends_as_an_undisturbed_one(
    tmp_path, niches
):
    options = {"matrix": from_scipy(niches), "settings": FitSettings(max_clusters="auto")}
    undisturbed, _ = fit(tmp_path / "calm", **options)
    with pytest.raises(KeyboardInterrupt):
        fit(tmp_path, "grow", after=1, **options)
    found, resumed = fit(tmp_path, **options)
    assert resumed
    assert min(found.model.shape) > 32
    assert (found.lower_bounds, found.held_out) == (undisturbed.lower_bounds, undisturbed.held_out)


def test_a_checkpoint_of_other_data_or_settings_or_a_damaged_one_is_not_used(tmp_path):
    plain = FitSettings(3, 4, search="none")
    small = from_scipy(CELLS[:300])
    fit(tmp_path, matrix=small, settings=plain)
    assert fit(tmp_path, matrix=small, settings=plain)[1]
    assert not fit(tmp_path, matrix=small, settings=FitSettings(3, 4, search="none", seed=1))[1]
    other = from_scipy(CELLS[300:600])
    assert not fit(tmp_path, matrix=other, settings=FitSettings(3, 4, search="none", seed=1))[1]
    fit(tmp_path, matrix=small, settings=plain)
    content = bytearray((tmp_path / "fit.npz").read_bytes())
    content[len(content) // 2] ^= 1
    (tmp_path / "fit.npz").write_bytes(content)
    assert not fit(tmp_path, matrix=small, settings=plain)[1]


def test_a_checkpoint_that_cannot_be_read_is_not_taken_for_absent(s3_bucket, s3_traffic):
    assert checkpoint.Checkpoint(s3_bucket, "key").load() is None
    s3_traffic.fault = lambda method, target: 503
    with pytest.raises(TransientError):
        checkpoint.Checkpoint(s3_bucket, "key").load()
