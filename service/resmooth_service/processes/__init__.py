"""The processes that the service offers. To add one, describe it and list it here."""

from resmooth_service.processes.assessment import REPORT, TUNE
from resmooth_service.processes.process import Process
from resmooth_service.processes.smoothing import INSPECT, SMOOTH
from resmooth_service.processes.validation import VALIDATE

PROCESSES: dict[str, Process] = {one.id: one for one in (SMOOTH, INSPECT, TUNE, REPORT, VALIDATE)}
