"""The exchange of an agreed plan: the window, top-ups, and reports of progress."""

import time

from ..frames import CHUNK
from ..generations import window_end
from .generation import Generation


class Exchange:
    def __init__(self, link, view, carrier, folder):
        self.link, self.view, self.carrier, self.folder = link, view, carrier, folder
        plans = zip(view.columns, view.codes, view.said(view.seat).seeds, strict=True)
        self.generations = [Generation(folder, *plan, view.seat) for plan in plans]
        self.done = self.queued = self.sent = self.work = 0
        self.is_finished, self.reported, self.reported_at = False, {}, 0

    def take(self, frame):
        if frame.kind == CHUNK:
            self.work += 1
            frame = self.carrier.assemble(frame)
        is_ours = frame and frame.digest == self.view.digest and frame.seat in self.view.others
        if is_ours and frame.generation < len(self.generations):  # [D13]
            self.work += self.generations[frame.generation].take(frame)

    def advance(self, retry):
        while self.done < len(self.generations) and not self.generations[self.done].missing:
            self.done += 1
        if self.done == len(self.generations) and not self.is_finished:
            self.folder.finish()
            self.is_finished = True
        for generation in self.generations[self.done :]:
            if generation.has_failed and not generation.asked:
                self.want(generation)
        self.answer_wants()
        self.send_rows(retry)
        self.report_if_due(retry)

    def window(self):  # [D5]
        dones = [self.view.said(seat).progress["done"] for seat in self.view.others]
        start, rows = min(dones, default=0), [sum(code.rates) for code in self.view.codes]
        return range(start, window_end(self.folder.numbering.piece_size, rows, start))

    def send_rows(self, retry):
        window = self.window()
        while self.queued < min(window.stop, len(self.generations)) and not self.carrier.waiting:
            for frame in self.generations[self.queued].own_rows() if self.queued in window else []:
                self.carrier.send(frame)
            self.sent, self.queued, self.work = self.queued, self.queued + 1, self.work + 1
        self.carrier.flush(retry)
        if not self.carrier.waiting:
            self.sent = self.queued

    def answer_wants(self):  # [D8]
        for seat in self.view.others:
            wants = self.view.said(seat).wants
            for want in (want for want in wants if want["generation"] < len(self.generations)):
                columns = [w["column"] for w in want["packets"] if w["seat"] == self.view.seat]
                for frame in filter(
                    None, map(self.generations[want["generation"]].top_up, columns)
                ):
                    self.carrier.send(frame, seat)
            wants.clear()

    def want(self, generation):  # [D7]
        wishes, number = generation.wishes(), generation.code.generation
        for at in range(0, len(wishes), 32):
            self.link.send(
                "want", view=self.view.digest, generation=number, packets=wishes[at : at + 32]
            )

    def on_stall(self):  # [D7]
        for number, generation in enumerate(self.generations):
            sent = [self.view.said(seat).progress["sent"] for seat in generation.late_senders()]
            if generation.has_failed or max(sent, default=0) > number:
                self.want(generation)

    def progress(self):
        return {
            "done": self.done,
            "sent": self.sent,
            "work": self.work,
            "finished": self.is_finished,
        }

    def report_if_due(self, retry):
        now, age = self.progress(), time.monotonic() - self.reported_at
        is_urgent = any(now[field] != self.reported.get(field) for field in ("done", "finished"))
        owes_receipt = self.carrier.owes_receipt and age > retry / 10  # [R3]
        if is_urgent or owes_receipt or (now != self.reported and age > retry):
            self.report()

    def report(self):
        self.reported, self.reported_at = self.progress(), time.monotonic()
        self.view.say(
            "progress",
            generations=len(self.generations),
            receipts=self.carrier.receipts(),
            **self.reported,
        )
