"""Why an origin gave nothing, in words. A server's answer may repeat a key, so no error quotes one."""

import re
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime
from http import HTTPStatus

LONGEST_RETRY_AFTER = 3600.0
_KEYS = "the keys in AWS_* variables"
_WRONG_REGION = "is a bucket of another region; set AWS_REGION"
_EXPIRED = f"says that the keys have expired; renew {_KEYS}"

# By the code in an S3 error's body. Each would fail every file.
_S3_CAUSES = {
    "NoSuchBucket": "has no such bucket; check its name, and AWS_ENDPOINT_URL",
    "ExpiredToken": _EXPIRED,
    "TokenRefreshRequired": _EXPIRED,
    "InvalidToken": f"does not accept the session token; renew {_KEYS}",
    "InvalidAccessKeyId": f"does not know the access key; check {_KEYS}",
    "RequestTimeTooSkewed": "finds this machine's clock wrong; set the clock",
    "PermanentRedirect": _WRONG_REGION,
    "AuthorizationHeaderMalformed": _WRONG_REGION,
    "AuthorizationQueryParametersError": _WRONG_REGION,
    "IllegalLocationConstraintException": _WRONG_REGION,
}


class OriginError(Exception):
    """A failure of the origin. Its message completes a sentence that begins with "the origin"."""

    def __init__(self, message: str, *, is_of_server: bool = False, retry_after: float = 0.0) -> None:
        super().__init__(message)
        # Whether other files would fail too.
        self.is_of_server = is_of_server or retry_after > 0
        # The seconds for which it has asked to be left alone.
        self.retry_after = retry_after


class Missing(OriginError):
    pass


class Forbidden(OriginError):
    """S3 says this of a missing file too, to those who may not list the bucket."""


def changed(name: str) -> OriginError:
    return OriginError(
        f"has changed {name!r:.200} since it was indexed; restore it, or index again and run `update --rescan`"
    )


def of_proxy(status: int | None) -> OriginError:
    """The failure of a proxy that answered with this status, or not at all."""
    if status is None:
        trouble = "is down"
    elif status == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
        trouble = "wants a user and a password (407)"
    else:
        trouble = f"answers {status}"
    return OriginError(
        f"cannot be reached, as the proxy {trouble}; check http_proxy, https_proxy and no_proxy", is_of_server=True
    )


def of_answer(name: str, status: int, headers: Mapping[str, str], body: bytes, wall_time: float) -> OriginError:
    """The error for an answer that is no success."""
    if status == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
        return of_proxy(status)
    found = re.search(rb"<Code>(\w{1,60})</Code>", body)
    cause = _S3_CAUSES.get(found[1].decode()) if found else None
    region = _region_in(headers, body)
    if cause is None and region and status == HTTPStatus.MOVED_PERMANENTLY:
        cause = _WRONG_REGION
    if cause == _WRONG_REGION and region:
        cause += f" to {region}"
    if cause:
        return OriginError(cause, is_of_server=True)

    if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
        return Missing(f"has no {name!r:.200}")
    if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        return changed(name)
    message = f"answers {status} for {name!r:.200}"
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        return Forbidden(f"{message}; check its permissions, and for S3 {_KEYS}")
    return OriginError(
        message,
        is_of_server=status == HTTPStatus.TOO_MANY_REQUESTS,
        retry_after=_retry_after(headers.get("Retry-After", ""), headers.get("Date"), wall_time),
    )


def _region_in(headers: Mapping[str, str], body: bytes) -> str:
    in_body = re.search(rb"<Region>([a-z0-9-]{1,30})</Region>", body)
    region = in_body[1].decode() if in_body else headers.get("x-amz-bucket-region", "")
    return region if re.fullmatch(r"[a-z]{2,4}(-[a-z]+)+-\d", region) else ""


def _retry_after(text: str, sent_on: str | None, wall_time: float) -> float:
    """The seconds to wait. A date counts from the server's own, since our clock may be wrong or virtual."""
    try:
        if text.strip().isdecimal():
            seconds = float(text)
        else:
            seconds = _moment_of(text) - (_moment_of(sent_on) if sent_on else wall_time)
    except (ValueError, OverflowError):
        return 0.0
    return min(max(0.0, seconds), LONGEST_RETRY_AFTER)


def _moment_of(text: str) -> float:
    """Seconds since 1970, from a date in any of the three forms of RFC 9110."""
    date = parsedate_to_datetime(text)
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
