"""Classifying the rejections of sbatch, and retrying submissions."""

import re
from collections import Counter
from typing import NamedTuple

#: Retries after an unclassified rejection. The delay doubles: 10.5 min in total from 10 s.
MAX_BACKOFF_RETRIES = 6

#: The messages are from SLURM's src/common/slurm_errno.c.
TRANSIENT_REJECTION = re.compile(
    r"\w*(?:Max|Grp)Submit\w*|Socket timed out|Unable to contact slurm controller"
    r"|temporarily un(?:able|available)|Zero Bytes were transmitted|Rate limit exceeded"
    r"|(?:backup controller|Controller is) in standby mode|Unable to create job record"
    r"|MaxJobCount limit reached|Required partition not available"
)
#: Rejections of the job's own resource request, which no retry can fix.
PERMANENT_REJECTION = re.compile(
    r"Invalid (?:account|partition|qos|wckey|feature|generic resource|license)"
    r"|specification (?:invalid|can not be satisfied)|(?:time limit|reservation) is invalid"
    r"|node configuration is not available|than permitted|not permitted|No partition specified"
    r"|Max\w+Per(?:Job|Node)|QOSMin|unrecognized option"
)


def extract_sbatch_error(text: str) -> str | None:
    """Return sbatch's error output, on one line, as Snakemake's SLURM plugin quotes it."""
    match = re.search(r"(?ms)SLURM sbatch failed\. The error message was '(.*?)'\.$", text)
    return "; ".join(match[1].splitlines()) if match else None


class SubmissionDelay(NamedTuple):
    """Submissions pause for `seconds`, and at least until the next poll of the queue."""

    note: str
    seconds: float = 0.0


class SubmissionBackoff:
    """Exponential backoff per error message rather than per job, so that a thousand invalid jobs
    fail as quickly as one.
    """

    def __init__(self, initial_delay_s: float):
        self._initial_delay_s = max(initial_delay_s, 1)
        self._retry_counts: Counter[str] = Counter()
        self._error_key_by_job: dict[object, str] = {}

    def handle_rejection(
        self, job: object, message: str, *, retry_unclassified: bool = True
    ) -> SubmissionDelay | None:
        """Return the delay before `job` is resubmitted, or None if it must fail."""
        error = extract_sbatch_error(message) or "; ".join(message.splitlines())
        if match := TRANSIENT_REJECTION.search(error):
            return SubmissionDelay(
                f"SLURM temporarily rejects jobs ({match[0]}); retrying until it accepts them"
            )
        key = self._error_key_by_job[job] = re.sub(r"\d+", "", error)  # drop times and job ids
        if (
            not retry_unclassified
            or PERMANENT_REJECTION.search(error)
            or self._retry_counts[key] == MAX_BACKOFF_RETRIES
        ):
            return None
        seconds = self._initial_delay_s * 2 ** self._retry_counts[key]
        self._retry_counts[key] += 1
        note = f"SLURM rejected a job ({error}); retrying in {seconds:g} s"
        return SubmissionDelay(note, seconds)

    def record_acceptance(self, job: object) -> None:
        """Reset the backoff of the error with which `job` was last rejected."""
        if job in self._error_key_by_job:
            del self._retry_counts[self._error_key_by_job.pop(job)]
