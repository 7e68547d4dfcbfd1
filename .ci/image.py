"""Builds a Dockerfile and runs the result with no engine: each stage is a folder for chroot.

This machine's /usr and /etc, read-only and without /usr/local, stand in for the base image.
Every mount is in a namespace that ends with its command. Needs Linux and root.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
from dataclasses import dataclass, field, replace
from pathlib import Path
from string import Template

_FOR_PIP = re.compile(r"PIP_.*|.*_proxy|SSL_CERT_.*|REQUESTS_CA_BUNDLE", re.I)


@dataclass
class Linearization:
    root: Path
    env: dict[str, str] = field(default_factory=lambda: {"PATH": "/usr/sbin:/usr/bin"})
    user: str = "0:0"
    workdir: str = "/"
    entrypoint: list[str] = field(default_factory=list)
    cmd: list[str] = field(default_factory=list)
    healthcheck: list[str] = field(default_factory=list)

    def path(self, inside):
        return self.root / Path(self.workdir, inside).relative_to("/")

    def command(self, words, env=None, mounts=None, *, read_only=True):
        """What runs `words` inside. `mounts` maps a path there to one of this machine."""
        root, (user, group) = self.root, self.user.split(":")
        steps = [["mount", "--bind", root, root]]
        system = {"/usr": "/usr", "/etc": "/etc"}
        if not (names := Path("/etc/resolv.conf").resolve()).is_relative_to("/etc"):
            system[str(names)] = names
        devices = {f"/dev/{name}": f"/dev/{name}" for name in ("null", "urandom")}
        for inside, outside in (system | devices | (mounts or {})).items():
            if not (target := self.path(inside)).exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                target.mkdir() if Path(outside).is_dir() else target.touch()
            steps.append(["mount", "--rbind", outside, target])
            if inside in system:
                steps.append(["mount", "-o", "remount,bind,ro", target])
        steps.append(["mount", "-t", "tmpfs", "-o", "ro", "none", root / "usr/local"])
        steps.append(["mount", "-t", "tmpfs", "none", root / "dev/shm"])
        steps.append(["mount", "--rbind", "/proc", root / "proc"])
        if read_only:
            steps.append(["mount", "-o", "remount,bind,ro", root])
        steps.append(["exec", "chroot", f"--userspec={user}:{group}", "--groups=", root])
        variables = [f"{name}={value}" for name, value in (self.env | (env or {})).items()]
        script = " && ".join(shlex.join(map(str, step)) for step in steps)
        inner = ["env", "-i", f"--chdir={self.workdir}", *variables, *words]
        return ["unshare", "--mount", "sh", "-c", f'{script} "$@"', "sh", *inner]


def build(context, dockerfile, folder):
    """The last stage. `context` loses what its .dockerignore does not let in."""
    everything, *rules = (context / ".dockerignore").read_text().split()
    assert everything == "*", ".dockerignore must name what is let in"
    text = re.sub(r"^\s*#.*\n", "", (context / dockerfile).read_text(), flags=re.M)
    for path in context.iterdir():
        if f"!{path.name}" not in rules:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    for_pip = {name: value for name, value in os.environ.items() if _FOR_PIP.fullmatch(name)}
    stages, arguments = {}, {}
    for line in filter(str.strip, text.replace("\\\n", "").splitlines()):
        instruction, rest = line.split(maxsplit=1)
        words = shlex.split(rest)
        if instruction == "FROM":
            image, arguments = _stage(stages.get(words[0]), folder / f"stage{len(stages)}"), {}
            stages[words[2] if len(words) == 3 else None] = image
        elif instruction in ("ARG", "ENV"):
            known = arguments | image.env
            pairs = dict(Template(word).substitute(known).split("=", 1) for word in words)
            (arguments if instruction == "ARG" else image.env).update(pairs)
        elif instruction == "WORKDIR":
            image.workdir = rest
            image.path(".").mkdir(parents=True, exist_ok=True)
        elif instruction == "COPY":
            source = context
            if words[0].startswith("--from="):
                source = stages[words.pop(0).removeprefix("--from=")].root
            for name in words[:-1]:
                _copy(source / name.lstrip("/"), image.path(words[-1]), words[-1].endswith("/"))
        elif instruction == "RUN":
            command = image.command(["sh", "-c", rest], for_pip | arguments, read_only=False)
            if subprocess.run(command, check=False).returncode:
                raise SystemExit(f"{dockerfile}: this failed: {line}")
        elif instruction == "USER":
            image.user = rest
        elif instruction in ("ENTRYPOINT", "CMD", "HEALTHCHECK"):
            setattr(image, instruction.lower(), json.loads(rest[rest.index("[") :]))
        elif instruction not in ("EXPOSE", "VOLUME"):
            raise SystemExit(f"{dockerfile}: {__file__} cannot run {instruction}.")
    return image


def _stage(parent, root):
    if parent is not None:
        _copy(parent.root, root)
        return replace(parent, root=root, env=dict(parent.env))
    for name in ("dev/shm", "proc", "tmp"):
        (root / name).mkdir(parents=True)
    (root / "tmp").chmod(0o1777)
    for name in ("bin", "sbin", "lib", "lib64"):
        (root / name).symlink_to(f"usr/{name}")
    return Linearization(root)


def _copy(source, target, is_into=False):
    """Files get new times, so that nothing can depend on a layer keeping them."""
    (target if is_into or source.is_dir() else target.parent).mkdir(parents=True, exist_ok=True)
    what = f"{source}/." if source.is_dir() else source
    subprocess.run(["cp", "-RP", "--preserve=mode,links", what, target], check=True)
