"""Clients of object stores, for inputs and outputs alike."""

import os
import re
from datetime import timedelta
from pathlib import Path
from typing import Any, Final

from packager.errors import UnsupportedError, UsageError
from packager.urls import bucket_and_key, public_name, scheme_of

try:
    from obstore import exceptions, store
except ImportError:
    raise UnsupportedError(
        "s3://, gs:// and az:// need obstore: install the extra `stores`"
    ) from None

#: All that obstore raises for a request.
FAILURES: Final = (exceptions.BaseError, OSError, ValueError)
#: It raises the built-in class for some requests, and its own for others.
MISSING: Final = (FileNotFoundError, exceptions.NotFoundError)
FORBIDDEN: Final = (exceptions.PermissionDeniedError, exceptions.UnauthenticatedError)
CHANGED: Final = (exceptions.PreconditionError, exceptions.AlreadyExistsError)

_ENDPOINT: Final = re.compile(
    r"AWS_ENDPOINT(_URL(_S3)?)?|AZURE_(STORAGE_)?ENDPOINT|GOOGLE_BASE_URL"
)
_CAUSES: Final = (
    (r"169\.254\.169\.254|/latest/api/token|(?i:token request|metadata)", "no credentials found"),
    (r"(?i)certificate", "its certificate is not trusted"),
    (r"(?i)ConnectionRefused|connection refused", "the connection was refused"),
    (r"(?i)dns error", "the host was not found"),
    (r"(?i)timed ?out", "no answer came in time"),
)


def locate(url: str) -> tuple[str, str]:
    """Return the bucket and the key of a URL."""
    found = bucket_and_key(url)
    if found is None:
        raise UsageError(
            f"{public_name(url)} must be like {scheme_of(url)}://bucket/path, with no user or "
            "query; credentials and endpoints come from the environment"
        )
    steps = [step for step in found[1].split("/") if step]
    if {".", ".."} & set(steps) or not found[1].isprintable():
        raise UsageError(f"{url}: a key cannot hold . or .. as a step, or a control character")
    return found[0], "/".join(steps)


def connect(url: str, timeout: float, retries: int, ca_file: str = "") -> Any:
    """Return a client of a URL's bucket. This reads files, and so blocks."""
    scheme, (bucket, _) = scheme_of(url), locate(url)
    client: dict[str, Any] = {"timeout": timedelta(seconds=timeout)}
    backoff = {"init_backoff": timedelta(seconds=0.25), "max_backoff": timedelta(seconds=4)}
    options: dict[str, Any] = {"retry_config": {"max_retries": retries, "backoff": backoff}}
    if scheme == "s3":
        of_profile, ca_bundle = _aws_profile()
        options |= of_profile
        ca_file = ca_file or os.environ.get("AWS_CA_BUNDLE") or ca_bundle
    endpoints = [value for name, value in os.environ.items() if _ENDPOINT.fullmatch(name)]
    if any(each.startswith("http://") for each in (*endpoints, options.get("endpoint", ""))):
        client["allow_http"] = True
    try:
        if ca_file:
            client["root_certificate"] = Path(ca_file).read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read the CA file {ca_file}: {error.strerror}") from None
    kind = {"s3": store.S3Store, "gs": store.GCSStore, "az": store.AzureStore}[scheme]
    try:
        return kind(bucket, client_options=client, **options)
    except FAILURES as error:
        reason = re.sub(r'"[^"]*"', "...", str(error).partition("\n")[0])
        raise UsageError(f"the settings of {scheme}:// are wrong: {reason}") from None


def _aws_profile() -> tuple[dict[str, Any], str]:
    """Return a store's arguments from the files in ~/.aws, and the CA file that they name.

    obstore knows only the environment and the machine's role. The environment comes first.
    """
    given = {name for name, value in os.environ.items() if value}
    files = (
        os.environ.get("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"),
        os.environ.get("AWS_CONFIG_FILE", "~/.aws/config"),
    )
    has_keys = bool(given & {"AWS_ACCESS_KEY_ID", "AWS_SKIP_SIGNATURE"})
    has_endpoint = bool(given & {"AWS_ENDPOINT", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"})
    has_files = any(os.path.isfile(os.path.expanduser(file)) for file in files)
    if not has_files and (has_keys or not given & {"AWS_PROFILE", "AWS_DEFAULT_PROFILE"}):
        return {}, ""
    try:
        import boto3  # type: ignore[import-untyped]
        import botocore.session  # type: ignore[import-untyped]
        from obstore.auth.boto3 import Boto3CredentialProvider
    except ImportError:
        if has_keys and has_endpoint:
            return {}, ""
        raise UnsupportedError("AWS profiles need boto3: install the extra `stores`") from None
    options: dict[str, Any] = {}
    session = botocore.session.Session()
    try:
        profile = session.get_scoped_config()
        if not has_endpoint and (endpoint := _endpoint_of(session, profile)):
            options["endpoint"] = endpoint
    except Exception as error:  # botocore's messages can quote a line of the credentials
        if has_keys and has_endpoint:
            return {}, ""
        raise UsageError(f"the AWS profile cannot be read ({type(error).__name__})") from None
    has_region = bool(given & {"AWS_REGION", "AWS_DEFAULT_REGION"})
    if profile.get("region") and not has_region and ("endpoint" in options or not has_keys):
        options["region"] = profile["region"]
    if not has_keys:
        try:
            provider = Boto3CredentialProvider(boto3.Session(botocore_session=session))
        except Exception as error:
            why = type(error).__name__
            raise UsageError(f"the AWS profile gives no credentials ({why})") from None
        provider.config.pop("region", None)
        options["credential_provider"] = provider
    return options, os.path.expanduser(profile.get("ca_bundle", ""))


def _endpoint_of(session: Any, profile: dict[str, Any]) -> str:
    """As in the AWS tools, S3's entry in the profile's services comes before the profile's own."""
    if session.get_config_variable("ignore_configured_endpoint_urls"):
        return ""
    services = session.full_config["services"][profile["services"]] if "services" in profile else {}
    return str(services.get("s3", {}).get("endpoint_url") or profile.get("endpoint_url", ""))


def status_of(error: Exception) -> int:
    """Return the HTTP status behind a failure, or 0."""
    found = re.search(r"status(?: code)?: (\d{3})", str(error))
    return int(found[1]) if found else 0


def reason_of(error: Exception) -> str:
    """Explain a failure. Its own text holds URLs and a response, and so may hold credentials."""
    text = str(error)
    if status := status_of(error):
        code = re.search(r"<Code>(\w{1,60})</Code>", text)
        return f"HTTP status {status}" + (f" ({code[1]})" if code else "")
    if "redirect" in text:
        return "the bucket is in another region; set AWS_REGION"
    known = (reason for pattern, reason in _CAUSES if re.search(pattern, text))
    return next(known, "the request failed")
