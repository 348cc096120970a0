"""The one kind of file that homjax writes: a ZIP of a JSON header and NumPy arrays."""

import contextlib
import errno
import hashlib
import json
import math
import os
import secrets
import stat
import zipfile
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from homjax.storage import version_1
from homjax.storage.encoding import Arrays, Missing, decode, encode

# Raise it whenever files change, and have `read` bring those of every earlier version up to date.
VERSION = 4
PARTIAL = ".homjax-*.partial"
_HEADER = "homjax.json"
_ACCESS_LIST = "system.posix_acl_access"


class Damaged(ValueError):
    """A file is cut short, fails its checksums, contradicts itself, or is not homjax's."""


class Archive(NamedTuple):
    """A file that has been read. Each entry is decoded only if it is asked for."""

    path: Path
    version: int
    kind: str
    contents: dict[str, Any]
    arrays: Arrays

    def get(self, name: str, missing: list[Missing] | None = None) -> Any:
        try:
            return decode(self.contents[name], self.arrays, [] if missing is None else missing)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self.path} holds a {name} that this release of homjax cannot rebuild. Upgrade "
                "homjax, or open its arrays with numpy.load."
            ) from error

    def leaves(self, name: str) -> list[np.ndarray]:
        """The arrays of an entry in the order written, whichever of its classes are at hand."""
        return [array for key, array in self.arrays.items() if key.partition(".")[0] == name]


def as_path(name: str, value: Any) -> Path:
    """An argument as an absolute path."""
    if not isinstance(value, str | bytes | os.PathLike) or not os.fspath(value):
        raise TypeError(f"{name} must be a path, not {value!r}. Pass a string or a pathlib.Path.")
    return Path(os.fsdecode(value)).expanduser().resolve()


def write(path: Path, kind: str, contents: dict[str, Any]) -> None:
    """Write a file whole or not at all, even if the process is killed or the power fails."""
    arrays: Arrays = {}
    nodes = {name: encode(value, arrays, name) for name, value in contents.items()}
    header = {"version": VERSION, "kind": kind, "contents": nodes}
    partial = path.with_name(PARTIAL.replace("*", secrets.token_hex(8)))
    try:
        with _create(partial, path) as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(name + ".npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, _plain(array), allow_pickle=False)
                header["checksum"] = _checksum(header, archive)
                archive.writestr(_HEADER, json.dumps(header))
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    _sync(path.parent)


def _create(partial: Path, path: Path) -> BinaryIO:
    """A new file that will replace `path`, and that is never open to anyone whom that keeps out."""
    if not path.exists():
        return open(partial, "xb")
    if not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    old = path.stat()
    mode = stat.S_IMODE(old.st_mode)
    file = open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(partial, owner, group)
        if partial.stat().st_gid != old.st_gid:
            mode &= ~stat.S_IRWXG
    # Some systems have no access lists, and some file systems no modes.
    with contextlib.suppress(OSError, AttributeError):
        os.setxattr(partial, _ACCESS_LIST, os.getxattr(path, _ACCESS_LIST))
    with contextlib.suppress(OSError):
        partial.chmod(mode)
    return file


def _checksum(header: dict[str, Any], archive: zipfile.ZipFile) -> str:
    """Of the header and the members' own checksums, so that no part can be changed alone."""
    members = sorted((m.filename, m.CRC) for m in archive.infolist() if m.filename != _HEADER)
    text = json.dumps([header["version"], header["kind"], header["contents"], members])
    return hashlib.sha256(text.encode()).hexdigest()


def _plain(array: np.ndarray) -> np.ndarray:
    """NumPy's format has no name for bfloat16 and its like, so their bits go as integers."""
    return array.view(f"u{array.itemsize}") if array.dtype.isbuiltin == 2 else array


def _sync(directory: Path) -> None:
    # Windows and some network file systems cannot do this.
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read(path: Path) -> Archive:
    """A file, with every checksum verified. It takes no more memory than its size accounts for."""
    if not stat.S_ISREG(path.stat().st_mode):  # Opening a pipe would wait for ever.
        raise damaged(path)
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_sizes(archive, os.fstat(file.fileno()).st_size)
                header = json.loads(archive.read(_HEADER))
                if type(header["version"]) is not int or header["version"] <= VERSION:
                    return _verified(path, header, archive)
        except MemoryError:
            raise
        except Exception as error:  # Damage reaches zipfile's callers as a dozen kinds of error.
            raise damaged(path) from error
    raise ValueError(
        f"{path} is in version {header['version']} of homjax's format, and this release reads "
        f"versions up to {VERSION}. Upgrade homjax."
    )


def damaged(path: Path) -> Damaged:
    return Damaged(
        f"{path} is damaged or cut short, or was not written by homjax. Restore it from a copy, or "
        "pass a file that `result.save` wrote."
    )


def _check_sizes(archive: zipfile.ZipFile, size: int) -> None:
    members = archive.infolist()
    if sum(member.file_size for member in members) > size or any(
        member.compress_type != zipfile.ZIP_STORED or member.compress_size != member.file_size
        for member in members
    ):
        raise ValueError("Its members are compressed, or claim more bytes than there are.")


def _verified(path: Path, header: dict[str, Any], archive: zipfile.ZipFile) -> Archive:
    version, kind, contents = header["version"], header["kind"], header["contents"]
    sealed = version != 1 or "checksum" in header
    if sealed and header["checksum"] != _checksum(header, archive):
        raise ValueError("It fails its checksum.")
    nodes = _array_nodes(contents)
    if sorted([_HEADER, *(node["name"] + ".npy" for node in nodes)]) != sorted(archive.namelist()):
        raise ValueError("Its header does not list its arrays, each once.")
    arrays = {node["name"]: _array(archive, node) for node in nodes}
    found = Archive(path, version, kind, contents, arrays)
    if not sealed:
        known = "user_space" not in json.dumps(contents.get("space"))
        version_1.check(kind, {name: found.get(name) for name in contents}, arrays, known)
    return found


def _array(archive: zipfile.ZipFile, node: dict[str, Any]) -> np.ndarray:
    info, npy = archive.getinfo(node["name"] + ".npy"), np.lib.format
    with archive.open(info) as member:
        short = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(
            member
        )
        if (
            member.tell() + math.prod(shape) * dtype.itemsize != info.file_size
            or not dtype.itemsize
        ):
            raise ValueError(f"{info.filename} has another size than its shape needs.")
        member.seek(0)
        array = npy.read_array(member, allow_pickle=False)  # Its last byte sets off the CRC.
    if dtype.name != node["dtype"]:
        array = array.view(node["dtype"])
    if not dtype.isnative or _plain(array).dtype != dtype or array.dtype.name != node["dtype"]:
        raise ValueError(f"{info.filename} has another type than the header says.")
    return array


def _array_nodes(node: Any) -> list[dict]:
    if isinstance(node, dict) and node.get("type") == "array" and "dtype" in node:
        return [node]
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return [found for child in children for found in _array_nodes(child)]
