"""The backup and restore of docs/deployment.md, with the same options to the same programs."""

import subprocess
from contextlib import closing

from service.rig.archives import JOB, assert_right, write_archive
from service.rig.postgres import Postgres, postgres_program
from service.rig.service import Deployment


def test_tokens_results_and_waiting_jobs_come_back(tmp_path):
    data, old_home, new_home = write_archive(tmp_path / "data"), tmp_path / "old", tmp_path / "new"
    with closing(Postgres()) as postgres:
        old_url, new_url = postgres.new_database(), postgres.new_database()
        with Deployment(data, old_home, database_url=old_url) as old:
            user = old.user()
            old.serve()
            user.wait(finished := user.submit(JOB))
            assert old.api.terminate() == 0
            waiting, _ = old.store.jobs.submit(
                old.store.tokens.owner_of(user.token),
                "smooth",
                old.store.jobs.get(finished, whole=True).request,
            )
        dump = subprocess.check_output([postgres_program("pg_dump"), "-Fc", old_url])
        files = subprocess.check_output(["tar", "-C", old.state, "-cf", "-", "."])

        with Deployment(data, new_home, database_url=new_url) as new:
            restore = [postgres_program("pg_restore"), "--clean", "--if-exists", "-d", new_url]
            subprocess.run(restore, input=dump, check=True)
            subprocess.run(["tar", "-C", new.state, "-xf", "-"], input=files, check=True)
            new.serve()
            returning = new.stranger(user.token)
            for job in (finished, waiting.id, returning.submit(JOB)):
                assert_right(returning.download(job))
