"""Fetching one file over HTTP, from a server that may be busy or break off."""

import math
import time
from collections.abc import Callable
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

TIMEOUT_S = 30.0  # of silence; a slow transfer may take any time
CHUNK_BYTES = 2**20  # large enough that the loop costs nothing
TRIES = 3  # a fault that comes three times in a row is no accident
BUSY_TRIES = 5  # with 1 + 2 + 4 + 8 s between them, enough for a server to restart
FIRST_WAIT_S = 1.0  # the least that Retry-After can ask for
LONGEST_WAIT_S = 60.0  # limits on requests are mostly by the minute; any longer and the command seems to hang
BUSY = (
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
)
ABSENT = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE, HTTPStatus.FORBIDDEN)  # cloud buckets answer 403 for a missing file


class AbsentError(OSError):
    """The server does not offer the file."""


class UnavailableError(OSError):
    """The file cannot be had now, and may be later."""


class TooLargeError(ValueError):
    """The file is larger than the caller wants."""


def transfer(url: str, target: Path, notify: Callable[[str], None], largest_bytes: float = math.inf) -> None:
    """Download the rest of `target`. A transfer that breaks off is resumed, for as long as it makes progress."""
    most_bytes = _size(target)
    breaks = 0
    busy_answers = 0
    while True:
        try:
            return _append(url, target, largest_bytes)
        except HTTPError as error:
            error.close()
            if error.code in ABSENT:
                raise AbsentError(f"{url}: {error}") from None
            busy_answers += 1
            if error.code not in BUSY or busy_answers == BUSY_TRIES:
                raise UnavailableError(f"{url}: {error}") from None
            pause_s = wait_s(busy_answers, error.headers.get("Retry-After", ""))
            notify(f"{url}: {error}; trying again in {pause_s:.0f} s")
            time.sleep(pause_s)
        except (HTTPException, OSError) as error:
            breaks += 1
            if _size(target) > most_bytes:  # only a new maximum counts: a server without ranges restarts each time
                most_bytes = _size(target)
                breaks = 0
                busy_answers = 0
            if breaks == TRIES:
                raise UnavailableError(f"{url}: {str(error) or type(error).__name__}") from None


def wait_s(failures: int, retry_after: str = "") -> float:
    """Twice as long after each failure, or longer if the server asks for it, in seconds or by a date."""
    asked_s = 0.0
    if retry_after.strip().isdecimal():
        asked_s = float(retry_after)
    elif date := parsedate_tz(retry_after):
        try:
            asked_s = mktime_tz(date) - time.time()
        except (OverflowError, ValueError):  # a year that no calendar has
            asked_s = 0.0
    doubled_s = FIRST_WAIT_S * 2 ** (failures - 1)
    return min(max(asked_s, doubled_s), LONGEST_WAIT_S)


def _append(url: str, target: Path, largest_bytes: float) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    have = _size(target)
    try:
        response = urlopen(Request(url, headers={"Range": f"bytes={have}-"} if have else {}), timeout=TIMEOUT_S)
    except HTTPError as error:
        if error.code != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            raise
        with error:
            if error.headers.get("Content-Range", "").endswith(f"/{have}"):
                return
        target.unlink()
        raise OSError("the server's file is shorter than the part that is here") from None
    partial = response.status == HTTPStatus.PARTIAL_CONTENT
    with response, target.open("ab" if partial else "wb") as file:
        if partial and not response.headers.get("Content-Range", "").startswith(f"bytes {have}-"):
            raise OSError("the server sent another range than was asked for")
        while chunk := response.read1(CHUNK_BYTES):
            file.write(chunk)
            if file.tell() + (response.length or 0) > largest_bytes:
                raise TooLargeError(f"{url}: it is larger than {largest_bytes} bytes")
        if response.length:
            raise OSError(f"the transfer broke off {response.length} bytes before the end")


def _size(file: Path) -> int:
    return file.stat().st_size if file.is_file() else 0
