"""Mounts that only one test can see, and that end with it even if it is killed."""

import os
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

from support.brokers import wait_for


def why_unavailable():
    if os.geteuid():
        return "mounting needs root"
    if not shutil.which("unshare") or not shutil.which("nsenter"):
        return "mount namespaces need util-linux"
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        return "this system does not allow mount namespaces"
    return None


def why_no_exfat():
    if not shutil.which("mount.exfat-fuse") or not shutil.which("mkfs.exfat"):
        return "exFAT is not installed (on Debian: apt install exfat-fuse exfatprogs)"
    if not Path("/dev/fuse").exists() or not Path("/dev/loop-control").exists():
        return "exFAT needs FUSE and loop devices"
    return None


class Mounts(ExitStack):
    """A private mount namespace. Paths are given as the programs in it see them."""

    def __init__(self):
        super().__init__()
        # The holder ends when its input closes, which also happens if this process dies.
        holder = ["unshare", "--mount", "--propagation", "private", "sh", "-c", "echo; exec cat"]
        self._holder = self.enter_context(
            subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        )
        assert self._holder.stdout.readline(), "no mount namespace was made"

    def command(self, *words):
        return ["nsenter", f"--mount=/proc/{self._holder.pid}/ns/mnt", *map(str, words)]

    def run(self, *words):
        done = subprocess.run(self.command(*words), capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def seen(self, path):
        """The name by which this process reaches what the namespace has at `path`."""
        return Path(f"/proc/{self._holder.pid}/root{path}")

    def points_under(self, folder):
        """The places at or below `folder` where something is mounted now."""
        lines = Path(f"/proc/{self._holder.pid}/mountinfo").read_text().splitlines()
        points = (Path(line.split(" ")[4].replace("\\040", " ")) for line in lines)
        return sorted(point for point in points if point.is_relative_to(folder))

    def bind(self, original, point):
        self._make(point, is_folder=self.seen(original).is_dir())
        self.run("mount", "--bind", original, point)
        return self.seen(point)

    def tmpfs(self, point, mib=16):
        self._make(point)
        self.run("mount", "-t", "tmpfs", "-o", f"size={mib}m,mode=755", "tmpfs", point)
        return self.seen(point)

    def overlay(self, lower, point):
        """The other layers lie on a tmpfs, since the tests' own disk may be an overlay too."""
        layers = point.with_name(f"{point.name}-layers")
        self.tmpfs(layers)
        for folder in (layers / "upper", layers / "work", point):
            self._make(folder)
        options = f"lowerdir={lower},upperdir={layers}/upper,workdir={layers}/work,redirect_dir=off"
        self.run("mount", "-t", "overlay", "-o", options, "overlay", point)
        return self.seen(point)

    def disk(self, point, kind, mib, *options):
        """An image on a loop device, which is released with its mount."""
        self._make(point)
        with (image := point.with_name(f"{point.name}.img")).open("wb") as file:
            file.truncate(mib << 20)
        self.run(f"mkfs.{kind}", "-q", *options, image)
        self.run("mount", "-o", "loop", image, point)
        return self.seen(point)

    def exfat(self, point, mib=32):
        self._make(point)
        disk = Exfat(self, point, mib)
        self.callback(disk.unplug)
        disk.plug_in()
        return disk

    def _make(self, point, is_folder=True):
        self.seen(point if is_folder else point.parent).mkdir(parents=True, exist_ok=True)
        if not is_folder:
            self.seen(point).touch()


class Exfat:
    """A memory stick, as an image on a loop device."""

    def __init__(self, mounts, point, mib):
        self.point, self._mounts, self._driver = point, mounts, None
        self._image = point.with_name(f"{point.name}.img")
        with self._image.open("wb") as file:
            file.truncate(mib << 20)
        mounts.run("mkfs.exfat", self._image)

    def plug_in(self):
        mounts = self._mounts
        device = mounts.run("losetup", "--find", "--show", self._image).strip()
        try:
            # Only -d keeps the driver in the foreground, where it can die with this process.
            driver = ["setpriv", "--pdeathsig", "KILL", "mount.exfat-fuse", "-d"]
            self._driver = subprocess.Popen(
                mounts.command(*driver, device, self.point),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            wait_for(lambda: self._is_mounted() or self._driver.poll() is not None, "the mount")
            assert self._is_mounted(), "exfat-fuse could not mount the image"
        finally:
            # A device that is in use is released as soon as its last user has gone.
            mounts.run("losetup", "--detach", device)

    def unplug(self):
        driver, self._driver = self._driver, None
        if not driver:
            return
        try:
            if self._is_mounted():
                self._mounts.run("umount", "--lazy", self.point)
            driver.wait(10)
        finally:
            driver.kill()
            driver.wait()

    def remount(self):
        self.unplug()
        self.plug_in()

    def _is_mounted(self):
        return bool(self._mounts.points_under(self.point))
