"""What can be checked of the container recipes without a container engine."""

import importlib.metadata
import re
from pathlib import Path

import jsonschema
import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker

from dorkdask.cli import main as dorkdask

DEPLOY = Path(__file__).parents[1]
JOB = yaml.safe_load((DEPLOY / "kubernetes" / "job.yaml").read_text())
COMPOSE = yaml.safe_load((DEPLOY / "docker" / "compose.yaml").read_text())
CLUSTER = JOB["spec"]["cluster"]["spec"]
PODS = {
    "run": JOB["spec"]["job"]["spec"],
    "worker": CLUSTER["worker"]["spec"],
    "scheduler": CLUSTER["scheduler"]["spec"],
}
COMMANDS = {
    "dask scheduler": dask_scheduler.main,
    "dask worker": dask_worker.main,
    "dorkdask run": dorkdask.commands["run"],
}


def closed(schema):
    """Refuse unknown keys, as kubectl does. JSON Schema alone would let a misspelling pass."""
    if "properties" in schema:
        properties = {key: closed(value) for key, value in schema["properties"].items()}
        return {"additionalProperties": False} | schema | {"properties": properties}
    return schema | {"items": closed(schema["items"])} if "items" in schema else schema


def test_the_job_fits_the_operators_definition():
    files = importlib.metadata.files("dask-kubernetes")
    (definition,) = (file for file in files if file.match("crds/daskjob.yaml"))
    spec = yaml.safe_load(definition.read_text())["spec"]
    (version,) = spec["versions"]
    assert JOB["apiVersion"] == f"{spec['group']}/{version['name']}"
    assert JOB["kind"] == spec["names"]["kind"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    validator = jsonschema.Draft4Validator(schema)
    validator.validate(JOB["spec"])
    assert not validator.is_valid(yaml.safe_load(yaml.dump(JOB["spec"]).replace("args", "argz")))


def test_the_volume_and_what_the_operator_creates_fit_kubernetes(shell):
    parts = [("Pod", pod) for pod in PODS.values()] + [("Service", CLUSTER["scheduler"]["service"])]
    objects = [
        {"apiVersion": "v1", "kind": kind, "metadata": {"name": "part"}, "spec": spec}
        for kind, spec in parts
    ]
    (shell.folder / "parts.yaml").write_text(yaml.dump_all(objects))
    report = shell("kubernetes-validate --strict parts.yaml deploy/kubernetes/volume.yaml")
    assert report.count(" passed for ") == 5, report


def test_the_pods_can_find_their_volumes_and_the_scheduler():
    name = JOB["metadata"]["name"]
    assert CLUSTER["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == name
    assert CLUSTER["scheduler"]["service"]["type"] == "ClusterIP"
    for role, pod in PODS.items():
        (container,) = pod["containers"]
        mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
        assert mounts.keys() == {volume["name"] for volume in pod["volumes"]}
        assert mounts["tls"] == "/etc/dask"
        if role != "scheduler":
            assert [item["value"] for item in container["env"]] == [f"tls://{name}-scheduler:8786"]


def test_the_compose_file_fits_its_schema_and_publishes_no_port(shell):
    report = shell("check-jsonschema --builtin-schema compose-spec deploy/docker/compose.yaml")
    assert report.startswith("ok")
    assert not any("ports" in service for service in COMPOSE["services"].values())


@pytest.mark.parametrize(
    ("lines", "replicas"),
    [
        ([pod["containers"][0]["args"] for pod in PODS.values()], CLUSTER["worker"]["replicas"]),
        (
            [service["command"] for service in COMPOSE["services"].values()],
            COMPOSE["services"]["worker"]["deploy"]["replicas"],
        ),
    ],
    ids=["kubernetes", "compose"],
)
def test_the_programs_accept_their_command_lines(lines, replicas):
    parsed = {}
    for program, command, *arguments in lines:
        name = f"{program} {command}"
        parsed[name] = COMMANDS[name].make_context(name, arguments).params
        # Dask's commands collect the flags that they do not know.
        assert not parsed[name].get("preload_argv")
    assert parsed["dask scheduler"]["protocol"] == "tls"
    assert parsed["dorkdask run"]["workers"] == replicas
    assert parsed["dorkdask run"]["resume"]


def test_the_dockerfile_passes_hadolint_and_copies_what_exists(shell):
    assert shell("hadolint deploy/docker/Dockerfile") == ""
    lines = re.findall(r"^COPY (.*) \S+$", (DEPLOY / "docker/Dockerfile").read_text(), re.MULTILINE)
    sources = " ".join(lines).split()
    assert "dorkdask" in sources
    assert all((DEPLOY.parent / source).exists() for source in sources)


def test_the_scripts_pass_shellcheck(shell):
    assert shell("shellcheck deploy/*/*.sh deploy/*/*.sbatch") == ""
