// Hands each message to its view, and switches between the views.

import { Engineer } from "./engineer.js";
import { Ground } from "./ground.js";
import { showBanner, showFlight, showHealth } from "./health.js";
import { Link } from "./link.js";
import { element, paced } from "./paint.js";

const VIEWS = ["strip", "map", "engineer"];
const ground = new Ground();
const engineer = new Engineer();
let status = { link: "connecting" };
let health = null;
let attitude = null;
let view = VIEWS[0];

const updateFlight = paced(() => showFlight(attitude), 4);
const updateBanner = () => showBanner(status.link, status.problem, health);

const handlers = {
  status(message) {
    if (message.run !== status.run) forget();
    status = message;
    updateBanner();
  },
  health(message) {
    health = message;
    ground.calibrated = message.stages.synthesis?.calibrated === true;
    showHealth(health);
    updateBanner();
  },
  attitude(message) {
    attitude = message;
    ground.platform = message.platform;
    engineer.addAttitude(message);
    updateFlight();
  },
  lines: (message, codes) => ground.strips.add(message, codes),
  targets: (message) => ground.movers.add(message),
  map: (message) => (ground.map = message),
  tap: (message, codes) => engineer.addTap(message, codes),
};

function forget() {
  health = attitude = null;
  ground.clear();
  engineer.clear();
  showHealth(null);
  updateFlight();
}

const link = new Link(
  (message, codes) => {
    handlers[message.kind](message, codes);
    ground.redraw();
  },
  () => {
    if (status.link !== "ended") status = { run: status.run, link: "closed" };
    updateBanner();
  },
);

function show(name) {
  view = VIEWS.includes(name) ? name : VIEWS[0];
  history.replaceState(null, "", view === VIEWS[0] ? location.pathname : `#${view}`);
  for (const tab of document.querySelectorAll("nav button")) tab.setAttribute("aria-pressed", tab.dataset.view === view);
  element("engineer").hidden = view !== "engineer";
  element("ground").hidden = view === "engineer";
  if (view !== "engineer") ground.show(view);
  link.watch(view === "engineer" && !document.hidden);
}

for (const tab of document.querySelectorAll("nav button")) tab.addEventListener("click", () => show(tab.dataset.view));
document.addEventListener("visibilitychange", () => show(view));
addEventListener("hashchange", () => show(location.hash.slice(1)));
document.addEventListener("keydown", (event) => {
  const { key, target } = event;
  const typing = target.matches("select, input[type=number]") || (target.matches("input") && key.length > 1);
  const pressing = key === " " && target.matches("button, input[type=checkbox]");
  if (typing || pressing || event.defaultPrevented || event.ctrlKey || event.metaKey || event.altKey) return;
  if (VIEWS[key - 1]) show(VIEWS[key - 1]);
  else if (view !== "engineer" && ground.press(key)) event.preventDefault();
});
show(location.hash.slice(1));
