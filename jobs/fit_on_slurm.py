"""Run `dclbm fit` on workers that SLURM starts. Needs the extra `slurm`.

    python jobs/fit_on_slurm.py --jobs 8 --queue short -- /data/logs --out /data/result

What follows `--` goes to `dclbm fit`. The logs, the output and this Python environment must be
on a file system that the nodes share.
"""

import argparse
import subprocess
import sys

from dask_jobqueue import SLURMCluster


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--jobs", type=int, default=4, help="SLURM jobs, of one worker each")
    parser.add_argument("--cores", type=int, default=8, help="cores of a job")
    parser.add_argument("--memory", default="32GiB", help="memory of a job")
    parser.add_argument("--walltime", default="02:00:00")
    parser.add_argument("--queue", help="the partition")
    parser.add_argument("--account")
    parser.add_argument("--host", help="this machine's address, in place of the site's interface")
    parser.add_argument("--print-script", action="store_true", help="submit nothing")
    parser.add_argument("fit", nargs="*", help="arguments of dclbm fit")
    arguments = parser.parse_args()
    if not (arguments.fit or arguments.print_script):
        parser.error("give the arguments of dclbm fit after --")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    host = "127.0.0.1" if arguments.print_script else arguments.host
    # Any host, even None, would override the `interface` of the site's jobqueue configuration.
    listening = {"host": host} if host else {}
    with SLURMCluster(
        job_name="dclbm",
        queue=arguments.queue,
        account=arguments.account,
        walltime=arguments.walltime,
        cores=arguments.cores,
        memory=arguments.memory,
        # The kernels release the GIL, and threads share one copy of the model.
        processes=1,
        scheduler_options={**listening, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        if arguments.print_script:
            print(cluster.job_script())
            return 0
        cluster.scale(jobs=arguments.jobs)
        command = [sys.executable, "-m", "dask_dclbm", "fit", *arguments.fit]
        return subprocess.call([*command, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(main())
