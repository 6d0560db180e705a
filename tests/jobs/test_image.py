"""The quick part of jobs/check_image.py: the Dockerfile's steps, but for `FROM` and `RUN`."""

import runpy
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]


def test_the_image_gets_the_package_and_has_the_user_that_the_cron_job_expects(tmp_path):
    script = runpy.run_path(str(ROOT / "jobs/check_image.py"))
    image = script["Image"](tmp_path, {"PATH": "/bin"})
    for instruction, text in script["steps"]():
        if instruction not in ("FROM", "RUN"):
            image.carry_out(instruction, text)
    assert (tmp_path / "source/dask_dclbm/report/html/templates/report.html").is_file()
    assert not list(tmp_path.rglob("__pycache__"))

    job = yaml.safe_load((ROOT / "jobs/cronjob.yaml").read_text())
    pod = job["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    user, group = map(int, image.settings["USER"].split(":"))
    assert user > 0
    assert pod["securityContext"]["fsGroup"] == group
