"""The job that tests a person's word that the device is back, after a job by hand has died."""

from daemon.jobs.acquisition import Acquisition
from daemon.jobs.claims import Claims, Expectations
from daemon.jobs.guide import look_at
from daemon.jobs.job import Conclusion, Data, Job, JobError
from daemon.jobs.looks import Lens
from daemon.measuring.instrument import Instrument
from daemon.measuring.loads import DEVICE
from daemon.measuring.poller import Poller
from daemon.storage.connector import Connector, Evidence
from hw import BoardError

_REMEDY = "if the device is connected, continue with `--force`"


def accept_device(connector: Connector) -> Data:
    """Marks the device as back on the connector, with no test, and returns the reply's data."""
    connector.device_back()
    return {"load": DEVICE}


def check_device(
    job: Job, *, evidence: Evidence, poller: Poller, instrument: Instrument, connector: Connector
) -> Conclusion:
    """Reads the connector, and returns a conclusion that accepts the device as back.

    Raises JobError if the connector cannot be read, or reads like one of the loads in `evidence`. Evidence
    from another board says nothing, so the person's word then stands.
    """
    try:
        board, frequencies = poller.await_board(), sorted(evidence.device)
        look = (
            look_at(Acquisition(job, poller, board), frequencies) if board.serial == evidence.board else None
        )
    except BoardError as error:
        raise JobError(f"the connector cannot be read, since {error}: {_REMEDY}") from None
    lens = Lens.of(instrument, board, poller.plan.average, job.clock.monotonic())
    if look and (
        objection := Claims(frequencies, look, evidence, Expectations(lens)).objection(DEVICE, look)
    ):
        raise JobError(f"{objection}: {_REMEDY}")
    return lambda: accept_device(connector)
