"""Programs, libraries and open files are replaced by a rename, so their users keep the old data."""

import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from support.folders import contents, make_folder, noise

SIZE = 300_000  # A file of one piece would be replaced whole in any case.

LIBRARY = """
static const volatile char table[300000] = {[0 ... 299999] = VERSION};
int version(void) { return table[150000]; }
"""

# It takes hold of three files in three ways, and says for each line of input what it sees there.
USER = """
import ctypes, mmap, os, sys, zlib
os.chdir(sys.argv[1])
library = ctypes.CDLL("./library.so")
mapped = mmap.mmap(os.open("mapped.db", os.O_RDONLY), 0, prot=mmap.PROT_READ)
os.closerange(3, 64)  # Only the mapping is left to show that the file is in use.
opened = os.open("open.db", os.O_RDONLY)
for _ in sys.stdin:
    read = os.pread(opened, 1 << 20, 0)
    print(library.version(), zlib.crc32(mapped), zlib.crc32(read), flush=True)
"""


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    if not shutil.which("gcc"):
        pytest.skip("gcc is not installed (on Debian: apt install gcc libc6-dev)")
    built, cat = tmp_path_factory.mktemp("built") / "library.so", Path(shutil.which("cat"))

    def build(number):
        command = ["gcc", "-shared", "-fPIC", f"-DVERSION={number}", "-o", built, "-xc", "-"]
        subprocess.run(command, input=LIBRARY, text=True, check=True)
        return {
            "library.so": built.read_bytes(),
            "unused.so": built.read_bytes() + b"Nobody has loaded this one yet.",
            "cat": (cat.read_bytes() + noise(SIZE, number), 0o755),
            "mapped.db": noise(SIZE, 10 + number),
            "open.db": noise(SIZE, 20 + number),
        }

    return build(1), build(2)


@pytest.fixture
def start():
    """Starts a program that answers each line with a line, and gives the means to ask it."""
    with ExitStack() as stack:

        def run(*command):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            process = stack.enter_context(subprocess.Popen(command, bufsize=0, **pipes))
            stack.callback(process.kill)

            def ask():
                process.stdin.write(b"Are you there?\n")
                answer = process.stdout.readline()
                assert answer, f"{command[0]} ended with {process.wait()}"
                return answer

            return ask

        yield run


@pytest.mark.parametrize("command", ["join", "join --in-place", "agent", "undo"])
def test_programs_outlive_an_update_of_their_files(
    versions, start, make_source, repair, cli, copy, tmp_path, command
):
    old, new = versions
    source = make_source(tmp_path / "source", new)
    wanted = contents(source)
    make_folder(copy, old)
    if command == "undo":
        wanted = contents(copy)
        repair("join", source, copy)
    users = start(sys.executable, "-c", USER, copy), start(copy / "cat")
    answers = [ask() for ask in users]
    inodes = {name: (copy / name).stat().st_ino for name in old}

    if command == "undo":
        undone = cli("undo", copy)
        assert undone.code == 0, undone.out
    else:
        repair(command, source, copy)
    assert [name for name in old if (copy / name).stat().st_ino == inodes[name]] == []
    assert [ask() for ask in users] == answers
    assert contents(copy) == wanted


def test_what_a_program_writes_to_its_old_file_later_is_in_the_backup(shared, start, join, copy):
    old = noise(SIZE, 9)
    log = make_folder(copy, {"a.bin": old}) / "a.bin"
    appender = 'exec 3>>"$0"; while read -r line; do echo "$line" >&3; echo written; done'
    append = start("sh", "-c", appender, log)
    append()

    backup = Path(join(shared, copy, "--json").json["backup"])
    append()
    assert contents(copy) == contents(shared.folder)
    kept = [path.read_bytes() for path in backup.rglob("a.bin")]
    assert old + b"Are you there?\n" * 2 in kept
