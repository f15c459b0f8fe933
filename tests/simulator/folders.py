"""Made-up folders, and the disk of one machine."""

from mergecast.protocol.folders.entries import FileV1, FileV2, Top
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.manifest import Manifest, ManifestV2


def make_up_contents(rng, sizes, piece):
    """Some pieces are zeros and some are repeated, which version 2 does not send. In some folders,
    most of the others compress."""
    pieces, repeats = [bytes(piece)], rng.choice([[1], [1, 8, 8, 8]])

    def next_piece():
        times = rng.choice(repeats)
        pieces.append(
            rng.choice(pieces) if rng.random() < 0.15 else rng.randbytes(piece // times) * times
        )
        return pieces[-1]

    return [b"".join(next_piece() for _ in range(0, size, piece))[:size] for size in sizes]


def make_up_folder(contents, piece, version):
    """Return the layout of files with these contents, and the bytes of each packet's extents."""
    kind, stamp = Manifest if version == 1 else ManifestV2, {"mode": 0o755, "mtime": (0, 0)}

    def entry(number, data):
        hashes = tuple(kind.hash_of(data[at : at + piece]) for at in range(0, len(data), piece))
        if version == 1:
            return FileV1(path=str(number), size=len(data), sha256=hashes)
        return FileV2(path=str(number), size=len(data), blake3=hashes, **stamp)

    files = tuple(entry(number, data) for number, data in enumerate(contents))
    top = {} if version == 1 else {"top": Top(**stamp)}
    made = Layout(kind(version=version, piece_size=piece, folders=(), files=files, **top))
    extents = (extent for packet in made.packets for extent in packet)
    return made, {e: contents[e.file][e.offset : e.offset + e.length] for e in extents}


class Disk:
    """A `Store` that survives restarts. An extent stands for its content, wherever that lies."""

    def __init__(self, truth, held):
        self._truth = truth
        self.extents = {extent: truth[extent] for extent in held}
        self.unsynced = {extent.file for extent in held}
        self.strays = []
        """Contents in the wrong place, which only a search finds."""
        self.unfilled = []
        """Places that need no transmission: zeros, repeats, and where a stray belongs."""
        self.unwritable = set()
        self.unwanted = set()
        """Contents that lie only outside the part that it keeps."""
        self.spoiled = set()
        """All that has ever gone bad."""
        self.known_bad = set()
        """What is bad still, in a file that was reported as disturbed."""
        self._touched = set()

    def keep_only(self, layout, files):
        self.unwanted = {
            e for e in self._truth if not any(p.file in files for p in layout.places(e))
        }
        self.extents = {e: data for e, data in self.extents.items() if e not in self.unwanted}
        self.unsynced = {extent.file for extent in self.extents}
        self.strays = [extent for extent in self.strays if extent not in self.unwanted]

    def spoil(self, extent, *, silently):
        self.extents[extent] = bytes(byte ^ 0x55 for byte in self._truth[extent])
        self.spoiled.add(extent)
        if not silently:
            self._touched.add(extent)

    def read(self, extent):
        return self.extents.get(extent, b"")

    def wants(self, extent):
        return extent not in self.unwanted

    def holds(self, extent):
        return self.read(extent) == self._truth[extent]

    def search(self):
        found, self.strays = self.strays[:8], self.strays[8:]
        self.extents.update((extent, self._truth[extent]) for extent in found)
        self.unfilled += found
        return found or None

    def write(self, parts):
        refused = self.unwritable | self.unwanted
        for extent, data in parts:
            assert bytes(data) == self._truth[extent], "unsafe: a wrong byte was written"
            if extent not in refused and not self.holds(extent):  # Right data is left as it is.
                self.extents[extent] = bytes(data)
                self.unsynced.add(extent.file)
                self.known_bad.discard(extent)
        return [extent for extent, _ in parts if extent in refused]

    def copy_ahead(self):
        return False

    def fill(self):
        self.unsynced.update(place.file for place in self.unfilled[:8])
        del self.unfilled[:8]
        return bool(self.unfilled)

    def disturbed(self):
        touched, self._touched = self._touched, set()
        self.known_bad.update(extent for extent in touched if not self.holds(extent))
        return sorted({extent.file for extent in touched})

    def finish(self, files):
        assert not any(place.file in files for place in self.unfilled), (
            "unsafe: a file was finished before it was filled"
        )
        self.unsynced -= set(files)

    def finish_folders(self):
        pass
