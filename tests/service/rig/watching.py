"""Follows a job into the process that computes it."""

import psutil

from service.rig.programs import wait_until


def start_held(service, user, held, inputs):
    held.hold(service.state)
    job = user.submit(inputs)
    held.wait_for_job()
    return job


def child_of(worker, job):
    def started():
        return [one["pid"] for one in worker.records("job started") if one["job"] == job]

    return psutil.Process(wait_until(started, "the job to start")[-1])


def wait_for_end(child):
    def ended():
        try:
            return not child.is_running() or child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(ended, "the child to end")
