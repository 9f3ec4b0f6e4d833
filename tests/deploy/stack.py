"""Runs compose.yaml's services as processes on loopback, each with its own command and variables.

A container's paths, ports and host names become local ones, but only where the file makes them
reachable: an unmounted folder or a host on another network fails here as it would in Docker.
"""

import re
import subprocess
from collections import defaultdict
from contextlib import ExitStack, closing
from graphlib import TopologicalSorter

import yaml

from service.rig.postgres import Postgres, postgres_program
from service.rig.programs import Program, clean_environment, free_port, require_program, wait_until


def resolved(deploy, **choices):
    """The file as Compose itself reads it, after `make up` has written .env."""
    path = {"PATH": clean_environment()["PATH"]}
    subprocess.run([deploy / "configure.sh"], env=path | choices, check=True)
    command = [require_program("docker-compose"), "--env-file", ".env", "config"]
    shown = subprocess.run(command, cwd=deploy, env=path, capture_output=True, text=True)
    assert shown.returncode == 0, shown.stderr
    return yaml.safe_load(shown.stdout.replace("$$", "$"))


class Stack(ExitStack):
    def __init__(self, compose, folder):
        super().__init__()
        self.services, self.folder = compose["services"], folder
        self.ports = defaultdict(free_port)
        self.programs = defaultdict(list)

    def up(self):
        needs = {name: one.get("depends_on", {}) for name, one in self.services.items()}
        for name in TopologicalSorter(needs).static_order():
            for other, need in needs[name].items():
                self._wait(other, need["condition"])
            self._start(name)
        for name, service in self.services.items():
            self._wait(name, "service_healthy" if "healthcheck" in service else "completed")

    def volume(self, name):
        (path := self.folder / "volumes" / name).mkdir(parents=True, exist_ok=True)
        return path

    def _replicas(self, name):
        return range(int(self.services[name].get("deploy", {}).get("replicas", 1)))

    def _start(self, name):
        service = self.services[name]
        variables = service.get("environment", {})
        if service["image"].startswith("postgres:"):
            server = Postgres(variables["POSTGRES_USER"], variables["POSTGRES_PASSWORD"])
            self.enter_context(closing(server)).new_database(variables["POSTGRES_DB"])
            self.ports[name, 0, "5432"] = server.port
            return
        for replica in self._replicas(name):
            command = [self._local(word, name, replica) for word in service["command"]]
            local = {key: self._local(text, name, replica) for key, text in variables.items()}
            home = self.volume(f"tmp-{name}-{replica}")
            program = Program(command, self.folder / f"{name}-{replica}.log", local, cwd=home)
            self.programs[name].append(self.enter_context(closing(program)))

    def _wait(self, name, condition):
        if condition != "service_healthy":
            for program in self.programs[name]:
                assert program.process.wait(120) == 0, program.log
            return
        for replica in self._replicas(name):
            wait_until(lambda replica=replica: self._is_healthy(name, replica), f"{name}'s health")

    def _is_healthy(self, name, replica):
        for program in self.programs[name]:
            assert program.process.poll() is None, program.log
        form, *words = (
            self._local(w, name, replica) for w in self.services[name]["healthcheck"]["test"]
        )
        words[0] = postgres_program(words[0]) if words[0].startswith("pg_") else words[0]
        command = ["sh", "-c", *words] if form == "CMD-SHELL" else words
        return subprocess.run(command, env=clean_environment(), capture_output=True).returncode == 0

    def _local(self, text, name, replica):
        service = self.services[name]
        mounts = {"/tmp": f"tmp-{name}-{replica}"}
        mounts |= {mount.split(":")[1]: mount.split(":")[0] for mount in service.get("volumes", ())}

        def address(match):
            host, port = match.groups()
            if host == "127.0.0.1":
                return f"127.0.0.1:{self.ports[name, replica, port]}"
            assert set(service["networks"]) & set(self.services[host]["networks"]), (name, host)
            return f"127.0.0.1:{self.ports[host, 0, port]}"

        if re.fullmatch(r"\d{4}", text):
            return str(self.ports[name, replica, text])
        text = re.sub(r"([a-z][a-z-]*|127\.0\.0\.1):(\d{4})\b", address, text)
        text = re.sub(r"(?<!\S)/[a-z]+", lambda match: str(self.volume(mounts[match[0]])), text)
        return text.replace("0.0.0.0", "127.0.0.1")
