"""What was sent, beside the minimum and the two ways of doing without coding."""

from collections.abc import Sequence

from mergecast.html_report.markup import Markup, joined, tag
from mergecast.html_report.savings import bar, full_length
from mergecast.protocol import bitmaps
from mergecast.protocol.observing.reasons import wire_sentence
from mergecast.protocol.observing.story import PullProgress, Round, Stage
from mergecast.protocol.wording import amount, counted, savings


def traffic_section(
    round_: Round | None, rounds: Sequence[Round], pullers: Sequence[PullProgress]
) -> Markup:
    heading = tag("h2", "Traffic")
    pulled = amount(sum(each.bytes for each in pullers))
    if pullers and (not round_ or round_.is_idle):
        verb = " pulled so far" if any(each.is_pulling for each in pullers) else " pulled"
        figure = tag("p.headline", tag("strong", pulled), verb)
        text = "Each member fetches its own copy of a piece. This is counted before compression."
        return tag("section.traffic", heading, figure, tag("p.caption", text))
    if not round_ or round_.is_idle:
        text = "Nothing has to be sent." if round_ else "What is sent will be counted here."
        return tag("section.traffic", heading, tag("p.caption", text))
    figures, sent = round_.figures, round_.sent
    # Rows are as long as their longest piece, so those sent are the best measure of one.
    size = sent.bytes / sent.frames if sent and sent.frames else None
    size = size or (round_.pieces.size if round_.pieces else None)
    ours = sent.frames if sent else figures.minimum
    compared = ours if round_.stage is Stage.FINISHED else figures.minimum
    if round_.has_dropped_some:
        compared = None
    longest = full_length(ours or 0, figures.uncoded_broadcast, figures.unicast)

    def row(name: str, count: int | None, kind: str, remark: str) -> Markup:
        if count is None:
            return tag("li", tag("span", name), tag("span.remark", "once the plan is agreed"))
        about = "" if kind == "sent" else "≈ "
        return tag(
            "li",
            tag("span", name),
            tag("b", f"{about}{amount(count * size)}" if size else f"{count:,}"),
            bar(count, longest, kind),
            tag("span.count", counted(count, "packet") if size else ""),
            tag("span.remark", remark),
        )

    rows = [row("Sent", sent.frames, "sent", "by all members")] if sent else []
    rows.append(row("Minimum", figures.minimum, "minimum", "no plan sends fewer"))
    baselines = {"Uncoded broadcast": figures.uncoded_broadcast, "Unicast": figures.unicast}
    remarks = savings(compared, *baselines.values()) if compared else ("", "")
    for (name, count), remark in zip(baselines.items(), remarks, strict=True):
        rows.append(row(name, count, "baseline", remark))
    captions = (tag("p.caption", text) for text in _captions(round_))
    figure = _total(round_, rounds, pullers) or _figure(round_)
    return tag("section.traffic", heading, figure, tag("ul", *rows), *captions)


def _total(
    round_: Round, rounds: Sequence[Round], pullers: Sequence[PullProgress]
) -> Markup | None:
    """None if the round is all there is."""
    outputs = [each.sent for each in rounds if each.sent]
    if not (round_.sent and (pullers or len(outputs) > 1)):
        return None
    sent, pulled = sum(each.bytes for each in outputs), sum(each.bytes for each in pullers)
    parts = f"{amount(sent)} broadcast in {counted(len(outputs), 'round')}"
    parts += f", and {amount(pulled)} pulled" if pullers else ""
    alone = f"round {round_.number}" if len(outputs) > 1 else "the broadcast"
    figure = tag("p.headline", tag("strong", amount(sent + pulled)), " sent in all")
    return joined([figure, tag("p.caption", f"{parts}. The rest here is for {alone} alone.")])


def _figure(round_: Round) -> Markup:
    if sent := round_.sent:
        verb = " sent" if round_.stage is Stage.FINISHED else " sent so far"
        return tag("p.headline", tag("strong", amount(sent.bytes)), verb)
    if (minimum := round_.figures.minimum) is None:
        return joined([])
    return tag("p.headline", tag("strong", f"{minimum:,}"), " broadcast" + "s" * (minimum != 1))


def _captions(round_: Round) -> list[str]:
    captions = [wire_sentence(round_)]
    if round_.is_repair and not round_.sent:
        captions.append("Some members run a release that does not say what it sends.")
    if round_.has_dropped_some:
        captions.append("The plan was for more members than it served, so no saving is given.")
    available = bitmaps.union(member.hello.bitmap for member in round_.members)
    if (pieces := round_.pieces) and available >> pieces.count and round_.plans > 1:
        captions.append("Small files that travel singly are counted only in what was sent.")
    return captions
