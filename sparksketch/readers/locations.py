"""From the paths and URIs that Spark takes to a PyArrow file system and the paths within it."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import parse_qsl, quote, unquote

from pyarrow import fs

from sparksketch.errors import SketchError
from sparksketch.readers import globs

_URI = re.compile(r"(?P<scheme>[a-zA-Z][\w+.-]+):(?://(?P<authority>[^/]*)|(?=/))(?P<path>.*)", re.DOTALL)
# A `?` is a wildcard, unless an option of PyArrow's file systems follows it, or a dotted one of Hadoop's, or several.
_OPTION_NAMES = (
    r"region|scheme|endpoint_override|allow_\w+|tls_\w+|smart_defaults|location|project_id|retry_limit_seconds|"
    r"user|replication|buffer_size|default_block_size|kerb_ticket|\w+_storage_authority|enable_tls|"
    r"credential_kind|tenant_id|client_id|client_secret|background_writes|(?:fs|dfs|hadoop|ipc)\.[\w.-]+"
)
_OPTIONS = re.compile(rf"\?(?=(?:{_OPTION_NAMES})=|\w+=[^/&]*&\w+=)")
_SCHEMES_WITH_HOSTS = {"file", "hdfs", "viewfs", "webhdfs", "swebhdfs", "adl", "ftp", "sftp", "ssh"}
_AZURE_SCHEMES = {"abfs", "abfss", "wasb", "wasbs", "az"}


@dataclass(frozen=True)
class _Uri:
    scheme: str
    authority: str
    path: str
    options: str

    def __str__(self) -> str:
        """Without the password and the options, which may hold secrets."""
        authority = re.sub(r"^[^@]*:[^@]*@", "", self.authority)
        return f"{self.scheme}://{authority}{self.path}"


def locate(paths: Sequence[object], filesystem: fs.FileSystem | None) -> tuple[fs.FileSystem, list[str]]:
    """The one file system of the paths, and the paths within it."""
    found, within = filesystem, []
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise SketchError(f"a path must be a string or a Path, not {path!r}")
        text = os.fsdecode(path)
        uri = _parse(text)
        if uri is not None:
            system, inner = _resolve(uri, filesystem)
        elif filesystem is not None:
            system, inner = filesystem, text
        else:
            system, inner = fs.LocalFileSystem(), _absolute(text)
        if found is not None and not system.equals(found):
            raise SketchError(f"{str(uri or text)!r} is on another file system than the paths before it")
        found = system
        within.append(_normalized(inner))
    return found, within


@dataclass(frozen=True)
class S3Access:
    """What a PyArrow URI says of how to reach S3."""

    key: str | None = None
    secret: str | None = None
    region: str | None = None
    endpoint: str | None = None


def split_access(path: object) -> tuple[str, S3Access]:
    """For libraries that open a table themselves: an absolute local path or a bare URI, and what was taken off it."""
    if not isinstance(path, str | os.PathLike):
        raise SketchError(f"a table's path must be a string or a Path, not {type(path).__name__}")
    uri = _parse(os.fsdecode(path))
    if uri is None or uri.scheme == "file":
        return locate([path], None)[1][0], S3Access()
    options = dict(parse_qsl(uri.options))
    is_s3 = uri.scheme in ("s3", "s3a", "s3n")
    for name in options.keys() - ({"region", "scheme", "endpoint_override"} if is_s3 else set()):
        raise SketchError(f"a table's URI cannot have the option {name!r}: use storage_options")
    if not is_s3:
        return f"{uri.scheme}://{uri.authority}{uri.path.rstrip('/')}", S3Access()
    user, _, bucket = uri.authority.rpartition("@")
    key, _, secret = user.partition(":")
    endpoint = options.get("endpoint_override")
    if endpoint and "://" not in endpoint:
        endpoint = f"{options.get('scheme', 'https')}://{endpoint}"
    access = S3Access(unquote(key) or None, unquote(secret) or None, options.get("region"), endpoint)
    return f"{uri.scheme}://{bucket}{uri.path.rstrip('/')}", access


def _parse(text: str) -> _Uri | None:
    if not _URI.fullmatch(text):
        return None
    location, *options = [text] if text.lower().startswith("file:") else _OPTIONS.split(text, maxsplit=1)
    parts = _URI.fullmatch(location)
    assert parts is not None
    return _Uri(parts["scheme"].lower(), parts["authority"] or "", parts["path"], "".join(options))


def _resolve(uri: _Uri, given: fs.FileSystem | None) -> tuple[fs.FileSystem, str]:
    if given is not None:
        if uri.options:
            raise SketchError(f"{str(uri)!r} has options after its '?': with filesystem=, set them there instead")
        system, inner = given, _container(uri) + uri.path
        if uri.scheme in _AZURE_SCHEMES:
            inner = inner.lstrip("/")
    elif uri.scheme == "file":
        if uri.authority not in ("", "localhost"):
            raise SketchError(f"{str(uri)!r} names the host {uri.authority!r}; a local path starts with file:///")
        system, inner = fs.LocalFileSystem(), _absolute(uri.path)
    else:
        system, inner = _open_remote(uri)
    return system, _as_written_or_decoded(system, inner)


def _container(uri: _Uri) -> str:
    """The part of the authority with which the file system's own paths begin: a bucket, but never a host."""
    user, _, host = uri.authority.rpartition("@")
    if uri.scheme in _AZURE_SCHEMES:  # box@account, account.blob.core.windows.net or box
        is_account = "." in host or ":" in host
        container = user if ":" not in user else ""
        return container or ("" if is_account else host)
    return "" if uri.scheme in _SCHEMES_WITH_HOSTS or ":" in host else host


def _open_remote(uri: _Uri) -> tuple[fs.FileSystem, str]:
    scheme = "s3" if uri.scheme in ("s3a", "s3n") else uri.scheme
    fixed, patterns = globs.split_at_wildcard(uri.path)
    query = f"?{uri.options}" if uri.options else ""
    try:
        # PyArrow decodes the path, and rejects a bare space.
        system, inner = fs.FileSystem.from_uri(f"{scheme}://{uri.authority}{quote(fixed, safe='/=')}{query}")
    except (ValueError, OSError) as error:
        raise SketchError(f"PyArrow cannot open {str(uri)!r}: {error}. Pass filesystem=, or use spark.read") from None
    return system, posixpath.join(inner, *patterns)


def _as_written_or_decoded(system: fs.FileSystem, path: str) -> str:
    """Spark takes a URI's `%3A` as it stands, and writes such folders. `Path.as_uri` means a colon by it."""
    decoded = unquote(path)
    if decoded == path:
        return path
    last_escape = path.rindex("%")
    up_to_last_escape = path[:last_escape] + path[last_escape:].partition("/")[0]
    try:
        return path if globs.expand(system, up_to_last_escape) else decoded
    except OSError:  # listing the path will meet the same error, and report it
        return path


def _absolute(path: str) -> str:
    return os.path.abspath(path).replace(os.sep, "/")


def _normalized(path: str) -> str:
    """One spelling for each path, so that a file that is named twice is known for the same."""
    if not path or "://" in path:
        return path
    return re.sub("^//", "/", posixpath.normpath(path))
