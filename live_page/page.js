// The server draws everything. This keeps its drawing current, and moves through the merges.

const POLL_MS = 400;
const SLOWEST_STEP_MS = 900;
const WHOLE_REPLAY_MS = 8000;
const MOST_FRAMES = 24; // A longer replay takes several merges at a time.

const root = document.documentElement;
const likesMotion = !matchMedia("(prefers-reduced-motion: reduce)").matches;

let query = location.search; // Empty while following the swarm.
let version = "";
let timer = 0;
let latestRequest = 0;

const isPlaying = () => root.classList.contains("playing");
const setPlaying = (value) => root.classList.toggle("playing", value);
const queryFor = (round, step) => `?round=${round}&step=${step}`;
const frameAfter = (step, merges) => Math.min(merges, step + Math.ceil(merges / MOST_FRAMES));

function placeOf(page) {
  const { round, step, merges } = page.querySelector("main").dataset;
  return { round: Number(round), step: Number(step), merges: Number(merges) };
}

// Changing only what differs keeps the focus, the scroll positions and whatever was unfolded.
function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeName !== fresh.nodeName || old.nodeType !== Node.ELEMENT_NODE) {
    old.replaceWith(fresh);
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const olds = [...old.childNodes];
  const freshes = [...fresh.childNodes];
  freshes.forEach((child, at) => (olds[at] ? patch(olds[at], child) : old.append(child)));
  olds.slice(freshes.length).forEach((child) => child.remove());
}

function show(page) {
  const [before, after] = [placeOf(document), placeOf(page)];
  const seen = before.round === after.round ? before.step : 0;
  // A negotiation is often over between two polls, so its merges are shown one by one.
  if (!query && likesMotion && !document.hidden && after.merges > seen + 1 && version) {
    setPlaying(true);
    return go(queryFor(after.round, frameAfter(seen, after.merges)));
  }
  document.title = page.title;
  patch(document.body, page.body);
  const slider = document.getElementById("step");
  if (slider) slider.value = after.step;
}

async function refresh() {
  clearTimeout(timer);
  const request = ++latestRequest;
  try {
    const response = await fetch(`./${query}`, {
      headers: { "If-None-Match": version },
      signal: AbortSignal.timeout(10_000),
    });
    const text = await response.text();
    if (request !== latestRequest) return;
    root.classList.toggle("stopped", response.status >= 400);
    if (response.ok) show(new DOMParser().parseFromString(text, "text/html"));
    if (response.ok && request === latestRequest) version = response.headers.get("ETag");
  } catch {
    if (request === latestRequest) root.classList.add("stopped");
  }
  if (request !== latestRequest) return;
  const frames = Math.min(MOST_FRAMES, placeOf(document).merges);
  const stepTime = Math.min(SLOWEST_STEP_MS, WHOLE_REPLAY_MS / frames);
  const pollTime = document.hidden ? 10 * POLL_MS : POLL_MS;
  timer = isPlaying() ? setTimeout(playOn, stepTime) : setTimeout(refresh, pollTime);
}

function go(target) {
  [query, version] = [target, ""];
  // Browsers limit how often the address may change, so a replay leaves it alone.
  if (!isPlaying()) history.replaceState(null, "", target || ".");
  refresh();
}

function playOn() {
  const { round, step, merges } = placeOf(document);
  if (step < merges) return go(queryFor(round, frameAfter(step, merges)));
  setPlaying(false);
  go(location.search && `?round=${round}`);
}

function stepTo(step) {
  const { round, merges } = placeOf(document);
  setPlaying(false);
  go(queryFor(round, Math.max(0, Math.min(step, merges))));
}

document.addEventListener("click", (event) => {
  const link = event.target.closest("a");
  const { round, step, merges } = placeOf(document);
  if (link && !(event.ctrlKey || event.metaKey || event.shiftKey)) {
    event.preventDefault();
    setPlaying(false);
    go(link.search);
  } else if (event.target.closest("#play")) {
    if (isPlaying()) return stepTo(step);
    setPlaying(true);
    go(queryFor(round, step < merges ? step + 1 : 0));
  }
});

document.addEventListener("input", (event) => stepTo(Number(event.target.value)));

document.addEventListener("keydown", (event) => {
  const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  const { step, merges } = placeOf(document);
  const isPlain = !(event.altKey || event.ctrlKey || event.metaKey);
  if (move && merges && isPlain && event.target.id !== "step") stepTo(step + move);
});

document.addEventListener("visibilitychange", () => document.hidden || isPlaying() || refresh());

root.classList.add("scripted");
refresh();
