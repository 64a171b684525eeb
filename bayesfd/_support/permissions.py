"""Making a new file readable by those who could read the one that it replaces, and no others."""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

_ACL = "system.posix_acl_access"


def copy_access(source: Path, earlier: os.stat_result, scratch: Path) -> None:
    """The owner, group, access list and mode. What cannot be kept leaves the file more private."""
    if sys.platform == "win32":  # where a file takes its folder's access list
        return
    mode = earlier.st_mode & 0o777
    with suppress(OSError):  # only a member can give a file to a group
        os.chown(scratch, -1, earlier.st_gid)
    if scratch.stat().st_gid != earlier.st_gid:
        # Another group, which gets what both the earlier group and everyone else had.
        common = 0 if _access_list(source) else mode >> 3 & mode & 0o7
        mode = mode & 0o700 | common << 3 | common
        _set_access_list(scratch, None)
    else:
        _set_access_list(scratch, _access_list(source))
    try:
        scratch.chmod(mode)
    except OSError:  # as on FAT and some shares, where all files have one mode
        if scratch.stat().st_mode & 0o077 & ~mode:
            raise
    with suppress(OSError):  # only root can give a file away
        os.chown(scratch, earlier.st_uid, -1)


def _access_list(path: Path) -> bytes | None:
    if sys.platform == "linux":
        try:
            return os.getxattr(path, _ACL)
        except OSError as error:
            if error.errno not in (errno.ENODATA, errno.ENOTSUP):
                raise
    return None


def _set_access_list(path: Path, entries: bytes | None) -> None:
    if sys.platform == "linux":
        if entries is not None:
            os.setxattr(path, _ACL, entries)
        elif _access_list(path) is not None:  # the folder's default
            os.removexattr(path, _ACL)
