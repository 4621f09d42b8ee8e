"""Builds the image, and runs the Compose file on podman through updates and crashes. Run it with `make containers`."""

import contextlib
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.helpers import COMMAND, ROOT, eventually, make_library

BASE = "localhost/cachecast-base:local"
GATEWAY = "http://127.0.0.1:8080"
FILES = {f"video-{number}": 1_200_000 if number == 0 else 20_000 for number in range(60)}


def run(*command, **options):
    print("+", *command, flush=True)
    return subprocess.run(list(map(str, command)), check=True, text=True, stdout=subprocess.PIPE, **options).stdout


def configure_podman(scratch):
    """Its images and containers live in the scratch folder, and it asks for no more than this process has."""
    limits = {"nofile": resource.RLIMIT_NOFILE, "nproc": resource.RLIMIT_NPROC}
    most = {name: min(4096, resource.getrlimit(limit)[1] % 2**63) for name, limit in limits.items()}
    (scratch / "containers.conf").write_text(
        f"[containers]\ndefault_ulimits = {json.dumps([f'{name}={n}:{n}' for name, n in most.items()])}\n"
        "http_proxy = false\n"
        f'[engine]\nruntime = "runc"\ncgroup_manager = "cgroupfs"\nevents_logger = "file"\ntmp_dir = "{scratch}/tmp"\n'
        f'[network]\nnetwork_backend = "netavark"\nnetwork_config_dir = "{scratch}/networks"\n'
    )
    (scratch / "storage.conf").write_text(
        f'[storage]\ndriver = "vfs"\ngraphroot = "{scratch}/storage"\nrunroot = "{scratch}/run"\n'
    )
    os.environ["CONTAINERS_CONF"] = str(scratch / "containers.conf")
    os.environ["CONTAINERS_STORAGE_CONF"] = str(scratch / "storage.conf")
    os.environ["DOCKER_HOST"] = f"unix://{scratch}/podman.sock"
    os.environ["NGINX_IMAGE"] = BASE
    os.environ["RUN_AS"] = "10001"


def operate(command, *more):
    """As an operator does: from outside the containers, through the published port."""
    remote = ["--connect", "tcp://127.0.0.1:7400", "--keys", "keys", "--json"]
    return json.loads(run(COMMAND, *command.split(), *more, *remote))


def read_through_the_gateway(name):
    run("curl", "--silent", "--show-error", "--fail", "--noproxy", "*", "-o", "read", f"{GATEWAY}/users/7/{name}")
    return Path("read").read_bytes()


def check(holds, what):
    print("ok:" if holds else "FAILED:", what, flush=True)
    if not holds:
        raise SystemExit(1)


def exercise(compose):
    status = operate("status --wait 120")
    stored = sum(agent["used_bytes"] for agent in status["agents"])
    check(status["served_bytes"] == 0 and status["origin_bytes"] == stored > 0, "three agents filled from nginx")
    check(status["plan"]["scheme"] == "fastest", "the scheme is fastest")
    check(read_through_the_gateway("video-0") == Path("library/video-0").read_bytes(), "the gateway served a file")

    Path("views.csv").write_text("name,views\n" + "".join(f"{name},{1 + n**4}\n" for n, name in enumerate(FILES)))
    check(operate("update --popularity views.csv --force --wait 120")["replaced"], "an update re-placed the library")
    epoch = operate("status")["epoch"]
    for service in "tx-1", "controller":
        run(*compose, "kill", service)
        run(*compose, "start", service)
        check(operate("status --wait 120")["epoch"] == epoch, f"{service} was killed, and resumed")
    check(operate("status")["agents"][1]["fetched_bytes"] == 0, "tx-1 kept its cache")
    check(read_through_the_gateway("video-1") == Path("library/video-1").read_bytes(), "the gateway went on serving")
    check(operate("verify")["ok"], "every cache is sound")
    check(operate("deliver")["decoded"] == 60, "every user decoded its file")


def main(base_archive):
    with tempfile.TemporaryDirectory(prefix="cachecast-") as folder, contextlib.ExitStack() as cleanup:
        scratch = Path(folder)
        scratch.chmod(0o755)
        configure_podman(scratch)
        run("ip", "link", "set", "lo", "up")
        run("podman", "import", "--change", "ENV PATH=/usr/sbin:/usr/bin:/sbin:/bin", base_archive, BASE)
        dockerfile = ROOT / "deploy/docker/Dockerfile"
        options = ["--network=none", "--layers=false", f"--build-arg=BASE={BASE}"]
        run("podman", "build", *options, "-f", dockerfile, "-t", "cachecast:local", ROOT)

        ignored = shutil.ignore_patterns("keys", "library")
        cleanup.enter_context(
            contextlib.chdir(shutil.copytree(dockerfile.parent, scratch / "a/b/fleet", ignore=ignored))
        )
        make_library(Path("library"), FILES)
        run(COMMAND, "index", "library")
        run(COMMAND, "keys", "--transmitters", 3)
        run("chown", "-R", os.environ["RUN_AS"], "keys")

        service = cleanup.enter_context(
            subprocess.Popen(["podman", "system", "service", "-t0", os.environ["DOCKER_HOST"]])
        )
        cleanup.callback(service.terminate)
        eventually((scratch / "podman.sock").exists)
        compose = ["docker-compose", "-f", "compose.yaml"]
        cleanup.callback(run, *compose, "down", "--volumes")
        cleanup.callback(subprocess.run, [*compose, "logs", "--tail=8"])
        run(*compose, "up", "--detach", "--no-build")
        exercise(compose)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
