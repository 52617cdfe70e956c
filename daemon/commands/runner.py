"""Runs each command once, one job at a time, and sees that every caller gets one final answer."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from calib.errors import CalibrationError, InputError
from daemon.commands.errands import Errand, Errands
from daemon.commands.gate import Reply, refusal
from daemon.commands.requests import Request
from daemon.jobs.job import Conclusion, Data, Job, JobError, Prompt
from daemon.mqtt.parts import in_parts
from daemon.runtime.clock import Clock
from daemon.storage.journal import Journal
from hw import BoardError

log = logging.getLogger(__name__)

Work = Callable[[Job], Conclusion]
Handler = Callable[[Any], Data | Work | Errand]
_PROGRESS_EVERY_S, _LONGEST_SILENCE_S = 0.25, 2.0
_INTERRUPTED = "the daemon stopped before this command had finished"
_LEAVES_NO_TRACE = "history"  # reading the record must not wear the card, nor add to the record


def _outcome(reply: Mapping[str, Any]) -> str:
    """Puts a final reply into words for the record, with any alarms that the command clears."""
    if "error" in reply:
        return f"failed: {reply['error']}"
    return "ok" + "".join(
        f"; it clears {one['name']} ({one['cause']})" for one in reply["data"].get("clears", ())
    )


class _Busy(JobError):
    """A job is running. The refusal names it, so that a caller can join it or wait for it."""


class Runner:
    """Runs commands, jobs and errands, and replies to their callers. It belongs to the main thread.

    `witness` is called with each command's name, its arguments and its outcome in words.
    """

    def __init__(
        self,
        journal: Journal,
        reply: Reply,
        clock: Clock,
        wake: Callable[[], None],
        witness: Callable[[str, Mapping[str, Any], str], None] = lambda *_: None,
    ) -> None:
        self._on_outcome = witness  # a callback, and no load: the argument keeps its released name
        self.job: Job | None = None
        self.last_job: dict[str, Any] | None = None
        self._journal = journal
        self._reply = reply
        self._clock = clock
        self._wake = wake
        self._job_request = Request(id="")
        self._reported = (0.0, "")
        self._reported_at = 0.0
        self._prompt: Prompt | None = None
        self._errands = Errands(reply, clock, wake, _LONGEST_SILENCE_S)

    def run(self, name: str, request: Request, handler: Handler) -> None:
        """Runs a command through its handler, which returns the answer, the work for a job, or an errand.

        A command that is repeated with the same id does not run again: its caller gets the job's progress, or
        the stored reply. A command that has expired is refused.
        """
        if self.job and (self.job.name, self._job_request.id) == (name, request.id):
            self._report_progress(self.job)
        elif self._errands.has(name, request):
            pass  # its answer is on the way
        elif earlier := self._journal.recall(name, request.id):
            self._send(name, earlier, request.part_bytes)
        elif request.expires and request.expires.timestamp() < self._clock.wall():
            cause = f"the command expired at {request.expires.isoformat()}"
            self._report_outcome(name, request, f"refused: {cause}")
            self._reply(name, refusal(request.id, cause))
        else:
            # Written first: if the daemon dies now, this is the answer that a repeat gets.
            self._remember(name, refusal(request.id, _INTERRUPTED))
            self._answer(name, request, lambda: self._begin(name, request, handler(request)))

    def running(self) -> dict[str, Any] | None:
        """Describes the running job and the load that it awaits, or returns None if no job is running."""
        if (job := self.job) is None:
            return None
        prompt = job.prompt
        return {
            "command": job.name,
            "id": self._job_request.id,
            "by_hand": job.by_hand,
            "awaits": prompt and prompt.load,
        }

    def require_idle(self) -> None:
        """Raises JobError if a job is running."""
        if self.job:
            raise _Busy(f"busy: {self.job.name} {self._job_request.id!r} is running")

    def cancel(self, cause: str) -> Data:
        """Tells the running job to stop, and returns its name and id. Raises JobError if none is running."""
        if self.job is None:
            raise JobError("no job is running")
        self.job.cancelled_because = cause
        return {"cancelled": self.job.name, "job_id": self._job_request.id}

    def tick(self) -> None:
        """Sends an ended errand's reply, applies the job's findings, and concludes or reports on the job."""
        if ended := self._errands.tick():
            errand, request = ended
            self._answer(errand.name, request, lambda: errand.outcome.result()())
        job = self.job
        if job is None:
            return
        has_ended = job.outcome.done()
        while job.findings:
            job.findings.popleft()()
        if has_ended:
            self.job = None

            def conclude() -> Data:
                job.check()  # a cancellation that was acknowledged holds, however late it came
                return job.outcome.result()()

            reply = self._answer(job.name, self._job_request, conclude)
            self.last_job = {"command": job.name} | {key: reply[key] for key in reply if key != "data"}
        elif job.prompt is not self._prompt or self._has_news(job):
            self._report_progress(job)

    def _has_news(self, job: Job) -> bool:
        """Says whether a report of progress is due: the job has moved on, or has been silent too long.

        While it solves, only its time left changes.
        """
        silent_s = self._clock.monotonic() - self._reported_at
        if job.progress != self._reported:
            return silent_s >= _PROGRESS_EVERY_S
        return job.prompt is None and silent_s >= _LONGEST_SILENCE_S

    def shut_down(self) -> None:
        """Cancels the job, gives it a second to end, and tells errands' callers that the daemon stopped."""
        if job := self.job:
            self.cancel(_INTERRUPTED)
            self._clock.join(job.thread, 1.0)
            self.tick()
        for name, request in self._errands.abandon():
            self._reply(name, refusal(request.id, _INTERRUPTED))

    def _begin(self, name: str, request: Request, result: Data | Work | Errand) -> Data | None:
        """Starts the job or queues the errand that a handler returned, and gives None.

        Plain data is passed on.
        """
        if isinstance(result, Errand):
            self._errands.add(name, request, result)
            return None
        if not callable(result):
            return result
        self.require_idle()
        log.info("%s %r has started", name, request.id)
        self._report_outcome(name, request, "started")
        self.job, self._job_request = Job(name, result, self._wake, self._clock), request
        self._report_progress(self.job)
        self._clock.start(self.job.thread)
        return None

    def _report_progress(self, job: Job) -> None:
        """Sends the job's caller its progress and time left, and the prompt if it is waiting for a person."""
        self._reported, self._reported_at = job.progress, self._clock.monotonic()
        fraction, stage = self._reported
        self._prompt = prompt = job.prompt
        status = {"status": "waiting", **asdict(prompt)} if prompt else {"status": "running"}
        progress = {"progress": round(fraction, 3), "stage": stage, "left_s": job.forecast.left_s}
        self._reply(job.name, {"id": self._job_request.id, **status, **progress})

    def _answer(self, name: str, request: Request, action: Callable[[], Data | None]) -> dict[str, Any]:
        """Calls `action`, and stores, records, sends and returns the final reply from its data or its error.

        If the action gives None, a job or an errand has begun: nothing is sent, and the result is empty.
        """
        try:
            data = action()
            if data is None:
                return {}
            reply: dict[str, Any] = {"id": request.id, "status": "ok", "data": data}
        except (JobError, InputError, CalibrationError, BoardError, OSError) as error:
            log.warning("%s %r failed: %s", name, request.id, error)
            reply = refusal(request.id, str(error)) | (
                {"job": self.running()} if isinstance(error, _Busy) else {}
            )
        except Exception as error:
            # A bug in one command must not cost the readings.
            log.exception("%s %r failed", name, request.id)
            reply = refusal(request.id, f"internal error: {error!r}")
        self._remember(name, reply)
        self._report_outcome(name, request, _outcome(reply))
        self._send(name, reply, request.part_bytes)
        return reply

    def _remember(self, name: str, reply: dict[str, Any]) -> None:
        """Writes a reply to the journal, from which a repeat of the command is answered."""
        if name != _LEAVES_NO_TRACE:
            self._journal.record(name, reply)

    def _report_outcome(self, name: str, request: Request, outcome: str) -> None:
        """Passes a command and its outcome in words to the callback that records them."""
        if name != _LEAVES_NO_TRACE:
            self._on_outcome(name, request.model_dump(exclude_defaults=True), outcome)

    def _send(self, name: str, reply: Mapping[str, Any], part_bytes: int | None) -> None:
        """Sends a reply, in parts if it is larger than `part_bytes`."""
        for part in in_parts(reply, part_bytes):
            self._reply(name, part)
