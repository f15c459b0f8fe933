"""The style sheet. Blue is what is held and orange is what is sent: a colour-blind-safe pair."""

STYLE = """
:root {
  color-scheme: light dark;
  --page: #f4f5f7; --card: #fff; --rule: #dde1e7; --ink: #1a2230; --muted: #5a6577;
  --edge: #8792a3; --baseline: #aab3c0; --sent: #e0700f; --rate: #b04e00; --tint: #fdeedf;
  --none: #edf0f4; --few: #a3c8e8; --some: #6ba5d5; --most: #3f86c0; --all: #1868a8;
}
@media screen and (prefers-color-scheme: dark) {
  :root {
    --page: #0f131a; --card: #181e28; --rule: #2c3544; --ink: #e6eaf0; --muted: #9aa6b8;
    --edge: #6b788c; --baseline: #566275; --sent: #f0923a; --rate: #ffb066; --tint: #3b2a1a;
    --none: #232b38; --few: #2f587d; --some: #3b76a8; --most: #4a93cd; --all: #72b9f0;
  }
}
* { box-sizing: border-box; }
body {
  max-width: 1040px; margin: 0 auto; padding: 24px; background: var(--page); color: var(--ink);
  font: 14px/1.45 system-ui, "Segoe UI", Roboto, Helvetica, Arial, sans-serif;
  font-variant-numeric: tabular-nums;
}
header { margin-bottom: 16px; overflow-wrap: anywhere; }
header p { margin: 2px 0; color: var(--muted); }
h1 { margin: 0; font-size: 24px; line-height: 1.25; }
h2 {
  margin: 0 0 8px; color: var(--muted); font-size: 12px; letter-spacing: .06em;
  text-transform: uppercase; break-after: avoid;
}
p { margin: 8px 0 0; }
main > * + * { margin-top: 16px; }
section {
  min-width: 0; padding: 16px 20px; background: var(--card);
  border: 1px solid var(--rule); border-radius: 10px;
}
.pair { display: grid; grid-template-columns: 1fr 1fr; gap: 16px; }
.caption { color: var(--muted); font-size: 12.5px; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 0; font-weight: normal; text-align: left; }
.count { text-align: right; white-space: nowrap; }

.headline { margin: 0 0 10px; font-size: 16px; }
.headline strong { color: var(--rate); font-size: 48px; line-height: 1.1; }
.savings th, .remark { height: 30px; font-size: 13px; white-space: nowrap; }
.savings .count { padding: 0 8px 0 12px; font-weight: bold; }
.bar { width: 100%; }
.bar svg { display: block; }
.remark { padding-left: 10px; color: var(--muted); }
.sent { fill: var(--sent); }
.baseline { fill: var(--baseline); }
.cut { stroke: var(--card); stroke-width: 3; }

.certificate tr { border-bottom: 1px solid var(--rule); }
.certificate th { color: var(--muted); font-size: 12px; }
.certificate td { padding: 2px 0; overflow-wrap: anywhere; vertical-align: top; }
.certificate ul { max-height: 16em; margin: 4px 0; padding: 0; overflow: auto; list-style: none; }
summary { cursor: pointer; }

text { fill: var(--ink); font-size: 12px; dominant-baseline: central; }
.edge { fill: none; stroke: var(--edge); stroke-width: 1.25; }
ellipse { fill: var(--card); stroke: var(--edge); stroke-width: 1.25; }
.root ellipse { fill: var(--tint); stroke: var(--sent); stroke-width: 1.75; }
.client rect { fill: var(--card); stroke: var(--all); stroke-width: 1.75; }
.upright { display: block; max-width: 100%; height: auto; margin: 0 auto; overflow: visible; }
.name, .sum, .centred { text-anchor: middle; }
.name { font-size: 13px; }
.rate, .sum, .load { fill: var(--rate); font-weight: bold; }
.rate { font-size: 16px; paint-order: stroke; stroke: var(--card); stroke-width: 5; }
.root .rate { font-size: 20px; }
.sum { font-size: 11px; }

.board .caption { margin: 0 0 8px; }
.board td > svg { display: block; width: 100%; height: auto; overflow: visible; }
.board thead td { position: sticky; top: 0; z-index: 1; background: var(--card); }
.head text, .lacks, .idle { fill: var(--muted); font-weight: normal; }
.head .packet { font-size: 11px; }
.end, .lacks, .load { text-anchor: end; }
.row:hover .id { font-weight: bold; }
.key { margin-right: 6px; white-space: nowrap; }
.key svg { vertical-align: -1px; }
.cells { fill: none; }
.none { stroke: var(--none); }
.few { stroke: var(--few); }
.some { stroke: var(--some); }
.most { stroke: var(--most); }
.all { stroke: var(--all); }

@media screen and (max-width: 860px) {
  body { padding: 12px; }
  .pair { grid-template-columns: 1fr; }
  .savings th, .remark { white-space: normal; }
  .bar { width: 35%; }
  .scroll { overflow-x: auto; }
  main > .board table { min-width: 760px; }
}
@media print {
  body { max-width: none; padding: 0; background: none; zoom: .7; }
  .pair, .tree, tr { break-inside: avoid; }
  .board thead td { position: static; }
  .certificate ul { max-height: none; }
}
"""
