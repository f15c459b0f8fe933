"""A publisher and its followers in this process, confined to loopback."""

import asyncio
import time
from contextlib import AsyncExitStack

from mergecast.agents import follow, publish, status
from mergecast.broker.tasks import end_tasks
from support.folders import differences, make_folder
from support.loopback import HERE


async def until(condition, timeout=60):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        await asyncio.sleep(0.02)
    return result


class Lab(AsyncExitStack):
    def __init__(self, scratch):
        super().__init__()
        self.scratch, self.source = scratch, scratch / "source"
        self.tasks, self.updates, self.notices = {}, {}, {}

    def write(self, files):
        """None removes a file."""
        make_folder(self.source, {name: data for name, data in files.items() if data is not None})
        for name in (name for name, data in files.items() if data is None):
            (self.source / name).unlink()

    async def serve(self, **options):
        ready = asyncio.get_running_loop().create_future()
        options |= {"on_ready": ready.set_result, "on_event": self._listener("publisher")}
        task = self._start(
            "publisher", publish(self.source, interface=HERE, id="publisher", **options)
        )
        await asyncio.wait([ready, task], return_when=asyncio.FIRST_COMPLETED)
        self.ready = (ready if ready.done() else task).result()
        self.ticket = self.ready.ticket
        return self.ready.version

    async def publish(self, files=None, **options):
        self.write(files or {})
        return await publish(self.source, interface=HERE, **options)

    def follow(self, name, **options):
        options |= {"on_result": self.updates.setdefault(name, []).append}
        folder = self.scratch / name
        self._start(
            name, follow(self.ticket, folder, id=name, on_event=self._listener(name), **options)
        )
        return folder

    async def stop(self, name):
        await end_tasks([self.tasks.pop(name)])

    async def has(self, name, version):
        """Its update, once that version has gone in."""

        def found():
            if self.tasks[name].done():
                self.tasks[name].result()
            return next((each for each in self.updates[name] if each.version == version), None)

        return await until(found)

    async def says(self, name, text):
        await until(lambda: any(text in each for each in self.notices[name]))

    async def machines(self, target=None, **options):
        found = await status(target or self.ticket, **options)
        return {each.name: each for each in found.members}

    def differences(self, name):
        return differences(self.source, self.scratch / name, "--omit-dir-times", "--delete")

    def _listener(self, name):
        texts = self.notices.setdefault(name, [])
        return lambda event: texts.append(event.text) if hasattr(event, "text") else None

    def _start(self, name, work):
        self.tasks[name] = task = asyncio.create_task(work)
        self.push_async_callback(end_tasks, [task])
        return task
