"""A PostgreSQL server of the test's own, which it may stop and start."""

import os
import shutil
import signal
import subprocess
import tempfile
import uuid
from pathlib import Path

import psycopg

from service.rig.programs import Program, free_port, require_program


def postgres_program(name):
    return require_program(name, *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))


class Postgres:
    def __init__(self, user="resmooth", password="for-tests"):
        initdb, self.user, self.password = postgres_program("initdb"), user, password
        # It refuses to run as root, and no other user can enter pytest's folders.
        self.folder, self.port = Path(tempfile.mkdtemp(prefix="resmooth-pg-")), free_port()
        self._as = {"cwd": self.folder}
        if os.geteuid() == 0:
            shutil.chown(self.folder, "nobody")
            self._as["user"] = "nobody"
        (self.folder / "password").write_text(password)
        options = ["--no-sync", "-E", "UTF8", "--locale=C", "-A", "scram-sha-256"]
        command = [initdb, "-D", "data", "-U", user, "--pwfile=password", *options]
        subprocess.run(command, check=True, capture_output=True, **self._as)
        self.start()

    def start(self):
        command = [postgres_program("postgres"), "-D", "data", "-h", "127.0.0.1", "-p", self.port]
        self.program = Program([*command, "-k", ""], self.folder / "log", **self._as)
        self.program.wait_for("ready to accept connections")

    def crash(self):
        self.program.terminate(signal.SIGQUIT)  # Its immediate mode, which needs recovery.

    def url(self, name):
        return f"postgresql://{self.user}:{self.password}@127.0.0.1:{self.port}/{name}"

    def new_database(self, name=None):
        name = name or f"test_{uuid.uuid4().hex}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def close(self):
        self.crash()
        shutil.rmtree(self.folder)
