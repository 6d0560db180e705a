"""Run the Dockerfile's steps without a container engine, and then the CronJob's command.

    sudo python3 jobs/check_image.py

A temporary folder stands for the image, and this Python for that of the base image. The command
runs as the image's user, who can write only to the CronJob's volumes. It must publish a result
without compiling a kernel. Needs root, and a Python that other users may run.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from string import Template

REPOSITORY = Path(__file__).parents[1]
PREFIX = "/opt/dclbm"


@dataclass
class Image:
    """The state that the Dockerfile's steps build. `folder` is used in place of PREFIX."""

    folder: Path
    environment: dict[str, str]
    arguments: dict[str, str] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)

    def carry_out(self, instruction: str, text: str) -> None:
        """Do one step of a Dockerfile."""
        text = text.replace(PREFIX, str(self.folder))
        variables = self.arguments | self.environment
        if instruction == "FROM":
            if not text.startswith("python:{}.{}-".format(*sys.version_info)):
                sys.exit(f"Run this with the Python of {text}.")
        elif instruction in ("ARG", "ENV"):
            pairs = (word.split("=", 1) for word in shlex.split(text))
            values = {name: Template(value).substitute(variables) for name, value in pairs}
            (self.arguments if instruction == "ARG" else self.environment).update(values)
        elif instruction == "COPY":
            *sources, target = shlex.split(text)
            if not Path(target).is_relative_to(self.folder):
                sys.exit(f"COPY to {target} would write outside {PREFIX}.")
            for source in sources:
                copy(source, Path(target))
        elif instruction == "RUN":
            # The caller's settings for pip and its proxy stay, but not those for Python or Numba.
            own = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "NUMBA"))}
            subprocess.run(["sh", "-c", text], env=own | variables, cwd=self.folder, check=True)
        elif instruction in ("USER", "ENTRYPOINT", "CMD"):
            self.settings[instruction] = text
        else:
            sys.exit(f"This script cannot carry out {instruction}.")

    def run(self, command: list[str], variables: dict[str, str]) -> str:
        """Run a command as the image's user, and return all that it printed."""
        user, group = map(int, self.settings["USER"].split(":"))
        done = subprocess.run(
            command,
            env=self.environment | variables,
            cwd=self.folder,
            user=user,
            group=group,
            extra_groups=[],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        if done.returncode:
            sys.exit(f"{shlex.join(command)} exited {done.returncode}:\n{done.stdout}")
        return done.stdout


def steps() -> list[tuple[str, str]]:
    """Return each instruction of the Dockerfile, with its text."""
    lines = (REPOSITORY / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    parts = (line.partition(" ") for line in lines if line and not line.startswith("#"))
    return [(instruction, text) for instruction, _, text in parts]


def copy(source: str, folder: Path) -> None:
    """Copy a file, or the content of a folder, if .dockerignore lets it through."""
    rules = (REPOSITORY / ".dockerignore").read_text().splitlines()
    if f"!{source}" not in rules:
        sys.exit(f".dockerignore keeps {source} from the builder.")
    if (REPOSITORY / source).is_dir():
        ignored = (rule.removeprefix("**/") for rule in rules if rule.startswith("**/"))
        shutil.copytree(REPOSITORY / source, folder, ignore=shutil.ignore_patterns(*ignored))
    else:
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(REPOSITORY / source, folder)


def run_cron_job(image: Image, volumes: Path) -> None:
    """Run the CronJob's container on two nights, with conf/nightly.toml as its job."""
    as_json = "import json, sys, yaml; print(json.dumps(yaml.safe_load(sys.argv[1])))"
    text = (REPOSITORY / "jobs/cronjob.yaml").read_text()
    pod = json.loads(image.run(["python3", "-c", as_json, text], {}))
    (container,) = pod["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    mounts = tuple(mount["mountPath"] for mount in container["volumeMounts"])
    for mount in mounts:
        Path(f"{volumes}{mount}").mkdir(parents=True)
        Path(f"{volumes}{mount}").chmod(0o777)

    def mounted(value: str) -> str:
        return f"{volumes}{value}" if value.startswith(mounts) else value

    variables = {entry["name"]: entry["value"] for entry in container["env"]}
    variables = {"HOME": image.environment["HOME"], "TMPDIR": "/tmp"} | variables
    variables = {name: mounted(value) for name, value in variables.items()}
    entry = json.loads(image.settings["ENTRYPOINT"])
    image.run(entry + json.loads(image.settings["CMD"]), variables)
    shutil.copy(REPOSITORY / "conf/nightly.toml", mounted("/data/job.toml"))
    for day in ("2026-01-01", "2026-01-02"):
        log = mounted(f"/data/logs/{day}.csv")
        image.run([*entry, "simulate", "--no-labels", "--day", day, "--out", log], variables)
        said = image.run([*entry, *map(mounted, container["args"])], variables)
        outcome = json.loads(said.splitlines()[-1])
        if compiled := [file.name for file in volumes.rglob("*.nbc")]:
            sys.exit(f"The image lacks these kernels: {', '.join(compiled)}")
        if outcome["status"] != "published" or "Compiling" in said:
            sys.exit(f"The run should have published without compiling:\n{said}")
        print(f"Published {outcome['run']} as user {image.settings['USER']}, compiling nothing.")


def main() -> None:
    if os.geteuid():
        sys.exit("Run this as root: it builds as one user, and runs as another.")
    os.umask(0o022)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch).chmod(0o755)
        path = os.pathsep.join([str(Path(sys.executable).parent), os.defpath])
        image = Image(Path(scratch, "image"), {"PATH": path})
        for instruction, text in steps():
            print(instruction, text, flush=True)
            image.carry_out(instruction, text)
        if image.settings.get("USER", "0").partition(":")[0] in ("0", "root"):
            sys.exit("The image runs as root.")
        run_cron_job(image, Path(scratch, "volumes"))


if __name__ == "__main__":
    main()
