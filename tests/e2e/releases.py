"""Builds earlier releases from git, under build/releases. Run as a program, it builds them all."""

import fcntl
import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
RELEASES = ["3351919"]


class NotInHistory(Exception):
    pass


def run(*command):
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, f"{result.stdout}\n{result.stderr}"


def is_in_history(commit):
    return shutil.which("git") and subprocess.run(
        ["git", "cat-file", "-e", f"{commit}^{{commit}}"], cwd=ROOT, capture_output=True).returncode == 0


def build_release(commit):
    """Returns the directory of the release's programs. Several processes may ask at once."""
    tree = ROOT / "build" / "releases" / commit
    tree.mkdir(parents=True, exist_ok=True)
    with open(tree / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (tree / "built").exists():
            if not is_in_history(commit):
                raise NotInHistory(f"needs commit {commit}, which this checkout's history lacks")
            run("git", "archive", "--output", tree / "source.tar", commit)
            run("tar", "-xf", tree / "source.tar", "-C", tree)
            run("cmake", "-S", tree, "-B", tree / "build")
            run("cmake", "--build", tree / "build", "--parallel", str(os.cpu_count()),
                "--target", "rollbaccine", "plugin")
            (tree / "built").touch()
    return tree / "build"


def release_or_skip(commit):
    try:
        return build_release(commit)
    except NotInHistory as reason:
        pytest.skip(str(reason))


if __name__ == "__main__":
    for release in RELEASES:
        try:
            build_release(release)
        except NotInHistory as reason:
            print(f"Each test with an earlier release will be skipped, since it {reason}.")
