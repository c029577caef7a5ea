"""One set of credentials for GDAL and for obstore, which each have their own names for the same things."""

import os
from collections.abc import Mapping
from typing import Any

from rs_covgmm.storage.addresses import gdal_endpoint

# For each of obstore's options, the variables that give it. GDAL's name is the first.
_OPTIONS: dict[str, dict[str, tuple[str, ...]]] = {
    "s3": {
        "access_key_id": ("AWS_ACCESS_KEY_ID",),
        "secret_access_key": ("AWS_SECRET_ACCESS_KEY",),
        "session_token": ("AWS_SESSION_TOKEN",),
        "region": ("AWS_REGION", "AWS_DEFAULT_REGION"),
        "skip_signature": ("AWS_NO_SIGN_REQUEST", "AWS_SKIP_SIGNATURE"),
    },
    "az": {
        "account_name": ("AZURE_STORAGE_ACCOUNT", "AZURE_STORAGE_ACCOUNT_NAME"),
        "account_key": ("AZURE_STORAGE_ACCESS_KEY", "AZURE_STORAGE_ACCOUNT_KEY"),
        "sas_key": ("AZURE_STORAGE_SAS_TOKEN", "AZURE_STORAGE_SAS_KEY"),
        "token": ("AZURE_STORAGE_ACCESS_TOKEN", "AZURE_STORAGE_TOKEN"),
        "skip_signature": ("AZURE_NO_SIGN_REQUEST", "AZURE_SKIP_SIGNATURE"),
    },
    "gs": {
        "application_credentials": (
            "GOOGLE_APPLICATION_CREDENTIALS",
            "GOOGLE_SERVICE_ACCOUNT",
            "GOOGLE_SERVICE_ACCOUNT_PATH",
        ),
        "skip_signature": ("GS_NO_SIGN_REQUEST", "GOOGLE_SKIP_SIGNATURE"),
    },
}
_IN_CONNECTION_STRING = {
    "AccountName": "account_name",
    "AccountKey": "account_key",
    "SharedAccessSignature": "sas_key",
    "BlobEndpoint": "endpoint",
}


def for_gdal(given: Mapping[str, Any]) -> dict[str, str]:
    """What has been ``given`` only under obstore's names, under GDAL's."""
    groups = (names for options in _OPTIONS.values() for names in options.values() if names[0] not in given)
    renamed = {names[0]: value for names in groups if (value := _first(given, names))}
    return renamed | gdal_endpoint(given.get("AWS_ENDPOINT_URL"))


def for_obstore(scheme: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options with which obstore reaches the store that GDAL does."""
    options = {option: _first(given, names) for option, names in _OPTIONS[scheme].items()}
    options["skip_signature"] = _is_on(options["skip_signature"])
    if scheme == "az":
        fields = dict(each.partition("=")[::2] for each in given.get("AZURE_STORAGE_CONNECTION_STRING", "").split(";"))
        options |= {option: fields[field] for field, option in _IN_CONNECTION_STRING.items() if field in fields}
    if scheme == "s3":
        endpoint = _first(given, ("AWS_ENDPOINT_URL", "AWS_ENDPOINT", "AWS_S3_ENDPOINT"))
        if endpoint and "://" not in endpoint:
            endpoint = f"{'https' if _is_on(given.get('AWS_HTTPS', 'YES')) else 'http'}://{endpoint}"
        has_profile = "AWS_PROFILE" in given or os.path.exists(os.path.expanduser("~/.aws/credentials"))
        has_keys = options["skip_signature"] or options["access_key_id"]
        options |= {"endpoint": endpoint, "from_profile": has_profile and not has_keys}
    return {key: value for key, value in options.items() if value}


def _first(given: Mapping[str, Any], names: tuple[str, ...]) -> Any:
    return next(filter(None, map(given.get, names)), None)


def _is_on(option: object) -> bool:
    return str(option).upper() in ("YES", "TRUE", "ON", "1")
