// Hands each message to its view, switches between the views, and moves them all through time.

import { Engineer } from "./engineer.js";
import { Ground } from "./ground.js";
import { showFlight, showHealth } from "./health.js";
import { Link, inTurn, unframe } from "./link.js";
import { element, paced, say } from "./paint.js";
import { Pyramid } from "./pyramid.js";
import { showStatus } from "./status.js";
import { Timeline } from "./timeline.js";

const VIEWS = ["strip", "map", "engineer"];
const MOST_LAG_S = 3;
const PLAY_STEP_S = 0.2;
const ground = new Ground((report) => jump(report.at_s, report));
const engineer = new Engineer();
const timeline = new Timeline(ground.movers, jump);
let status = { link: "connecting" };
let [health, attitude, utcS] = [null, null, null];
let finished = false; // whether the server shows a run's files, and not the run itself
let playing = false;
let view = VIEWS[0];

const updateFlight = paced(() => (link.current ? showFlight(attitude, finished ? utcS : attitude?.t_s) : showFlight()), 4);

function updateStatus() {
  const behind = status.link === "live" && (!link.current || link.lagS > MOST_LAG_S);
  const shown = behind ? "behind" : status.link;
  const heard = ["live", "still", "ended", "failed"].includes(shown) ? (health?.alerts ?? []) : [];
  const alerts = finished ? timeline.standing : heard.map((text, index) => ({ text, spanS: health.spans_s[index] }));
  showStatus({ ...status, link: shown, problem: [status.problem, ground.picture.problem].filter(Boolean).join(" ") }, alerts);
  showHealth(health, finished ? health?.final : !["live", "still"].includes(shown));
  document.body.classList.toggle("past", !finished && shown !== "live");
}

const handlers = {
  status(message) {
    if (message.run !== status.run) forget();
    status = message;
    timeline.setSpan(message);
    updateStatus();
  },
  current() {
    if (finished) jump(timeline.atS ?? timeline.spanS?.[1] ?? 0);
    updateFlight();
    updateStatus();
  },
  finished({ channels, calibrated, no_image: noImage }) {
    finished = true;
    ground.open(new Pyramid(channels, ground.redraw, followDrag), calibrated, noImage);
  },
  health(message) {
    health = message;
    ground.calibrated = message.stages.synthesis?.calibrated === true;
    updateStatus();
  },
  attitude(message) {
    attitude = message;
    ground.platform = message.platform;
    engineer.addAttitude(message);
    updateFlight();
  },
  lines: (message, codes) => ground.picture.add(message, codes),
  preview: (message, codes) => ground.picture.addPreview(message, codes),
  targets: (message) => ground.movers.add(message),
  tracks: (message) => ground.movers.extend(message),
  map: (message) => ground.setMap(message),
  timeline({ events }) {
    timeline.setEvents(events);
    ground.events = events;
  },
  tap: (message, codes) => view === "engineer" && engineer.addTap(message, codes),
};

function forget() {
  health = attitude = utcS = null;
  finished = playing = false;
  for (const each of [ground, engineer, timeline]) each.clear();
  updateFlight();
}

const link = new Link(
  (message, codes) => {
    handlers[message.kind](message, codes);
    if (link.current) ground.redraw();
  },
  () => {
    const over = !finished && ["ended", "failed"].includes(status.link);
    if (!over) status = { ...status, link: "closed" };
    updateStatus();
  },
);

const askMoment = inTurn("moment", (moment, { at_s: atS }, { run, item }) => {
  if (run !== status.run || moment.problem) return;
  ({ health, attitude, t_s: utcS } = moment);
  ground.platform = attitude?.platform ?? null;
  ground.goTo(atS, moment.head, { item, dragged: ground.camera.dragged });
  engineer.showHistory(moment.attitudes);
  updateFlight();
  updateStatus();
  makeTaps();
});

const askTaps = inTurn("taps", ({ bytes, problem }, { at_s: atS }) => {
  if (atS !== timeline.atS || !finished) return;
  engineer.forgetTaps(problem ? `Not shown: ${problem}.` : "Not in this recording.");
  for (let at = 0, size = 0; at < bytes?.byteLength; at += 4 + size) {
    size = new DataView(bytes).getUint32(at, true);
    engineer.addTap(...unframe(bytes.slice(at + 4, at + 4 + size)));
  }
});

/** A finished run's taps are made from its recording, for the time shown. */
function makeTaps() {
  if (!finished || view !== "engineer" || timeline.atS === null) return;
  engineer.forgetTaps(playing ? "Pause to see this." : "Reading the pulses…");
  if (!playing) askTaps({ at_s: timeline.atS });
}

/** Show a time, and in the middle the `item`, an event or a mover's report. */
function jump(atS, item) {
  if (item?.track !== undefined) ground.movers.select(item.track);
  if (item) element("view").scrollIntoView({ block: "nearest" });
  ground.camera.dragged = false;
  if (finished) showTime(atS, item);
  else if (!item && atS >= timeline.spanS[1]) ground.follow();
  else {
    ground.camera.following = false;
    ground.goTo(atS, ground.picture.headAt(atS), { item });
    timeline.setTime(atS);
  }
}

function showTime(atS, item) {
  timeline.setTime(atS);
  askMoment({ at_s: atS }, { run: status.run, item });
}

function followDrag(atS) {
  if (ground.camera.dragged && Math.abs(atS - timeline.atS) > PLAY_STEP_S) showTime(atS);
}

function pause() {
  if (finished) {
    playing = !playing && timeline.spanS !== null;
    if (playing && timeline.atS >= timeline.spanS[1]) jump(timeline.spanS[0]);
    makeTaps();
  } else if (view === "engineer") engineer.freeze(!engineer.frozen);
  else ground.pause();
}

function tick() {
  if (playing) {
    playing = timeline.atS + PLAY_STEP_S < timeline.spanS[1];
    jump(Math.min(timeline.atS + PLAY_STEP_S, timeline.spanS[1]));
  }
  const paused = !finished && (view === "engineer" ? engineer.frozen : !ground.camera.following);
  if (!finished && ground.camera.following) timeline.setTime(null);
  say("pause", paused ? "Resume" : finished && !playing ? "Play" : "Pause");
  element("pause").classList.toggle("paused", paused);
}

function show(name) {
  view = VIEWS.includes(name) ? name : VIEWS[0];
  history.replaceState(null, "", view === VIEWS[0] ? location.pathname : `#${view}`);
  for (const tab of document.querySelectorAll("nav button")) tab.setAttribute("aria-pressed", tab.dataset.view === view);
  element("engineer").hidden = view !== "engineer";
  element("ground").hidden = view === "engineer";
  if (view !== "engineer") ground.show(view);
  const watching = view === "engineer" && !document.hidden;
  if (!watching && !(engineer.frozen && view === "engineer")) engineer.leave();
  link.watch(watching);
  makeTaps();
}

let focusedByPointer = null; // Space is not for a control that was merely clicked
document.addEventListener("pointerdown", ({ target }) => (focusedByPointer = target.closest("button, label, input")));
element("pause").addEventListener("click", pause);
for (const tab of document.querySelectorAll("nav button")) tab.addEventListener("click", () => show(tab.dataset.view));
document.addEventListener("visibilitychange", () => show(view));
addEventListener("hashchange", () => show(location.hash.slice(1)));
document.addEventListener("keyup", (event) => event.key === " " && focusedByPointer && event.preventDefault());
document.addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (key === "Tab") focusedByPointer = null;
  const typing = target.matches("select, input[type=number]") || (target.matches("input") && key.length > 1);
  const pressing = target.matches("button, input[type=checkbox]") && (key === "Enter" || (key === " " && !focusedByPointer));
  if (typing || pressing || event.defaultPrevented || event.ctrlKey || event.metaKey || event.altKey) return;
  if (VIEWS[key - 1]) show(VIEWS[key - 1]);
  else if (key === " ") pause();
  else if (key === "[" || key === "]") timeline.stepBy(key === "[" ? -1 : 1);
  else if (view === "engineer" || !ground.press(key)) return;
  event.preventDefault();
});
setInterval(tick, 1000 * PLAY_STEP_S);
show(location.hash.slice(1));
