"""The samples are validated, and their command lines run as they stand. containers.py runs them in containers."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from base64 import b64decode
from pathlib import Path

import pytest
import yaml

from tests.helpers import COMMAND, ROOT, SMALL_FLAGS, eventually, free_port, get, make_library, skip_or_fail, tool
from tests.origins import WebServer

CONFIG = ROOT / "deploy/kubernetes/cachecast.toml"


@pytest.fixture
def deploy(cli, tmp_path):
    copy = shutil.copytree(ROOT / "deploy", tmp_path / "deploy", ignore=shutil.ignore_patterns("keys"))
    cli.run("keys --transmitters 3 --out keys")
    for place in "kubernetes", "docker":
        shutil.copytree(tmp_path / "keys", copy / place / "keys")
    return copy


def run_members(cli, tmp_path, members):
    """Each is (arguments, files by path). It gets a root folder of its own, and loopback for a network."""
    port, metrics = free_port(), free_port()
    remote = ["--keys", "keys", "--connect", f"tcp://127.0.0.1:{port}"]
    for number, (arguments, files) in enumerate(members):
        if arguments[0] == "gateway":
            cli.converged(*remote)
        root = tmp_path / f"root{number}"
        for path, content in files.items():
            (root / path[1:]).parent.mkdir(parents=True, exist_ok=True)
            (root / path[1:]).write_bytes(content)
        local = [re.sub(r"=/", f"={root}/", argument) for argument in arguments]
        local = [re.sub(r"[\w.]+:7400", f"127.0.0.1:{port}", argument) for argument in local]
        cli.start("", *(re.sub(r"[\w.]+:9400", f"127.0.0.1:{metrics}", argument) for argument in local))
    assert len(cli.converged(*remote)["agents"]) == sum(arguments[0] == "agent" for arguments, _ in members)
    assert cli.json("deliver", *remote)["decoded"] == 60
    return f"http://127.0.0.1:{metrics}"


def test_kubernetes(cli, deploy, tmp_path):
    rendered = subprocess.check_output([tool("kubectl"), "kustomize", deploy / "kubernetes"], text=True)
    (tmp_path / "all.yaml").write_text(rendered)
    subprocess.run(
        [Path(sys.executable).with_name("kubernetes-validate"), "--strict", tmp_path / "all.yaml"], check=True
    )
    documents = list(yaml.safe_load_all(rendered))
    data = {
        d["metadata"]["name"]: {k: v.encode() for k, v in d["data"].items()}
        for d in documents
        if d["kind"] == "ConfigMap"
    }
    data |= {
        d["metadata"]["name"]: {k: b64decode(v) for k, v in d["data"].items()}
        for d in documents
        if d["kind"] == "Secret"
    }
    members, probes = [], []
    for group in (d for d in documents if d["kind"] == "StatefulSet"):
        pod = group["spec"]["template"]["spec"]
        (container,) = pod["containers"]
        assert group["spec"]["podManagementPolicy"] == "Parallel"
        assert "/readyz" not in str(container)
        sources = {
            v["name"]: v.get("secret", {}).get("secretName") or v.get("configMap", {}).get("name")
            for v in pod["volumes"]
        }
        for ordinal in range(group["spec"]["replicas"]):
            name, files = f"{group['metadata']['name']}-{ordinal}", {}
            for mount in container["volumeMounts"]:
                content = data.get(sources.get(mount["name"]), {".keep": b""})
                if part := mount.get("subPath") or mount.get("subPathExpr"):
                    files[mount["mountPath"]] = content[part.replace("$(POD_NAME)", name)]
                else:
                    files |= {f"{mount['mountPath']}/{key}": value for key, value in content.items()}
            probes += [(len(members), probe) for key, probe in container.items() if key.endswith("Probe")]
            members.append(([argument.replace("$(POD_NAME)", name) for argument in container["args"]], files))
    web = run_members(cli, tmp_path, members)
    for number, probe in probes:
        if "exec" in probe:
            subprocess.run(
                [w.replace("/run/", f"{tmp_path}/root{number}/run/") for w in probe["exec"]["command"]], check=True
            )
        else:
            assert get(web + probe["httpGet"]["path"])[0] == 200


def test_compose(cli, deploy, tmp_path, request):
    subprocess.run([tool("docker-compose"), "-f", deploy / "docker/compose.yaml", "config", "--quiet"], check=True)
    compose = yaml.safe_load((deploy / "docker/compose.yaml").read_text())
    make_library(tmp_path / "library", dict.fromkeys("abcdef", 5000))
    cli.run("index library")
    server = WebServer(tmp_path / "library").__enter__()
    request.addfinalizer(server.__exit__)
    members = []
    port = free_port()
    gateway = compose["services"].pop("gateway")
    gateway["command"] = gateway["command"].replace("0.0.0.0", "127.0.0.1").replace("8080", str(port))
    for service in [*(service for name, service in compose["services"].items() if name != "origin"), gateway]:
        files = {
            f"/run/secrets/{s}": (deploy / "docker" / compose["secrets"][s]["file"]).read_bytes()
            for s in service["secrets"]
        }
        mounts = (volume.split(":") for volume in service.get("volumes", ()) if volume.startswith("."))
        files |= {inside: (deploy / "docker" / outside).read_bytes() for outside, inside, _ in mounts}
        members.append((shlex.split(service["command"].replace("http://origin:8080", server.url)), files))
    assert "cachecast_served_bytes_total 0.0" in get(run_members(cli, tmp_path, members) + "/metrics")[1]
    curl = [tool("curl"), "--silent", "--noproxy", "*", "--retry", "6", "--retry-connrefused"]
    assert subprocess.check_output([*curl, f"127.0.0.1:{port}/files/a"]) == (tmp_path / "library/a").read_bytes()


def test_the_image_has_every_package_and_is_not_root():
    dockerfile = (ROOT / "deploy/docker/Dockerfile").read_text()
    packages = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"][
        "packages"
    ]
    assert all(f"COPY {package} {package}" in dockerfile for package in packages)
    assert re.findall(r"^USER (.*)", dockerfile, re.M) == ["10001"]
    assert json.loads(re.search(r"ENTRYPOINT (.*)", dockerfile)[1]) == [Path(COMMAND).name]


def test_systemd(cli, deploy, tmp_path):
    files = {f"/etc/cachecast/keys/{path.name}": path.read_bytes() for path in (tmp_path / "keys").iterdir()}
    files["/etc/cachecast/cachecast.toml"] = CONFIG.read_bytes()
    members = []
    for unit, instances in ("cachecast-controller.service", [""]), ("cachecast-agent@.service", "012"):
        text = (deploy / "systemd" / unit).read_text().replace("/opt/cachecast/bin/cachecast", COMMAND)
        assert "\nPrivateTmp=yes\n" in text
        (path := tmp_path / unit.replace("@", "@0")).write_text(text)
        checked = subprocess.run([tool("systemd-analyze"), "verify", path], capture_output=True, text=True)
        assert checked.returncode == 0, checked.stderr
        assert "cachecast-" not in checked.stderr, checked.stderr
        line = re.search(r"ExecStart=(.*)", text.replace("\\\n", ""))[1]
        for name, value in re.findall(r"^Environment=(\w+)=(.*)", text, re.M):
            line = line.replace(f"${{{name}}}", value)
        members += [(shlex.split(line.replace("%i", instance))[1:], files) for instance in instances]
    run_members(cli, tmp_path, members)


@pytest.fixture
def two_hosts():
    """Two network namespaces joined by one link, and to nothing else."""
    ip, (hub, edge) = tool("ip"), (f"cachecast-{os.getpid()}-{name}" for name in ("hub", "edge"))

    def run(line):
        subprocess.run([ip, *line.split()], check=True)

    if subprocess.run([ip, "netns", "add", hub]).returncode:
        skip_or_fail("network namespaces need root")
    try:
        run(f"netns add {edge}")
        run(f"-n {hub} link add wire type veth peer name wire netns {edge}")
        for number, host in enumerate((hub, edge), 1):
            run(f"-n {host} address add 10.77.0.{number}/24 dev wire")
            run(f"-n {host} link set wire up")
            run(f"-n {host} link set lo up")
        yield (
            [ip, "netns", "exec", hub],
            [ip, "netns", "exec", edge],
            lambda state: run(f"-n {hub} link set wire {state}"),
        )
    finally:
        for host in hub, edge:
            subprocess.run([ip, "netns", "delete", host])


def test_a_fleet_across_hosts_rides_out_a_cut_link(two_hosts, cli):
    hub, edge, set_link = two_hosts
    cli.run("keys --transmitters 4")
    cli.start(
        f"controller {SMALL_FLAGS} --files 40 --keys keys --listen tcp://10.77.0.1:7400 --heartbeat 0.3", prefix=hub
    )
    for tx in range(4):
        cli.start(f"agent --name tx-{tx} --keys keys --connect tcp://10.77.0.1:7400", prefix=edge if tx else hub)
    cli.converged()
    set_link("down")
    eventually(lambda: not any(agent["online"] for agent in cli.json("status")["agents"][1:]))
    epoch = cli.json("update --force --popularity -", input="name,count\n40,9\n39,9\n1,1\n")["epoch"]
    set_link("up")
    assert {agent["epoch"] >= epoch > 1 for agent in cli.converged()["agents"]} == {True}
    assert cli.json("verify")["ok"]
