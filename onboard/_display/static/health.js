// The header, the health panel and the banner.

import { clamp, clock, element, fixed, make, say, signed } from "./paint.js";

const BUSY = 0.9;
const FOLDED_SENTENCES = 2;
const LINKS = {
  connecting: ["Connecting", null],
  waiting: ["Waiting", "Waiting for the processor."],
  live: ["Live", null],
  lost: ["No data", "The connection to the processor is lost. What you see is not live."],
  closed: ["Offline", "The connection to the display is lost. Reconnecting…"],
  ended: ["Ended", "The flight has ended."],
};
const GPS = { ok: "fix", coasting: "lost, coasting", none: "no fix" };

const count = (value) => (Number.isFinite(value) ? value.toLocaleString("en") : "–");
const duration = (seconds) => (seconds >= 1 ? fixed(seconds, 1, " s") : fixed(seconds === null ? NaN : 1000 * seconds, 0, " ms"));

export function showFlight(attitude) {
  const { platform } = attitude ?? {};
  say("speed", fixed(platform?.speed_mps, 1, " m/s"));
  say("track", platform ? `${String(Math.round(platform.track_deg) % 360).padStart(3, "0")}°` : "–");
  say("height", fixed(platform?.height_m, 0, " m"));
  say("pitch", signed(attitude?.pitch_deg, 2, "°"));
  say("yaw", signed(attitude?.yaw_deg, 2, "°"));
  say("clock", attitude ? clock(attitude.t_s) : "–");
}

export function showHealth(health) {
  const stages = health?.stages ?? {};
  say("backend", health?.backend ? `back end: ${health.backend}` : "");
  element("stages").replaceChildren(...Object.entries(stages).map(([name, figures]) => stageRow(name, figures)));
  const { intake } = stages;
  const causes = Object.entries(intake?.lost_by_cause ?? {}).filter(([, lost]) => lost);
  const totals = intake ? [
    ["GPS", GPS[intake.gps] ?? "–", intake.gps !== "ok"],
    ["Pulses received", count(intake.pulses_received)],
    ["Pulses lost", count(intake.pulses_lost), intake.pulses_lost],
    ...causes.map(([cause, lost]) => [`\u2003${cause}`, count(lost)]),
    ["Messages refused", count(intake.messages_refused), intake.messages_refused],
  ] : [];
  element("totals").replaceChildren(
    ...totals.flatMap(([name, text, caution]) => [make("dt", "", name), make("dd", caution ? "caution" : "", text)]),
  );
}

function stageRow(name, { load, lost, latency_s: latency }) {
  const fill = make("div");
  fill.style.width = `${100 * clamp(Number(load) || 0, 0, 1)}%`;
  const tone = load > BUSY ? "caution" : "";
  return make(
    "tr",
    "",
    make("td", "", name),
    make("td", tone, make("div", "bar", fill)),
    make("td", tone, fixed(load === null ? NaN : 100 * load, 0, "%")),
    make("td", lost ? "caution" : "", count(lost)),
    make("td", "", duration(latency)),
  );
}

/** `link` is a key of LINKS. The processor's alerts count while they are fresh, or its last; the newest comes first. */
export function showBanner(link, problem, health) {
  const [word, sentence] = LINKS[link];
  const lost = link === "lost" || link === "closed";
  say("link", word);
  element("link").dataset.state = lost ? "lost" : link;
  document.body.classList.toggle("stale", lost);
  const alerts = link === "live" || link === "ended" ? (health?.alerts ?? []).filter(Boolean) : [];
  const lines = [sentence, problem, ...[...alerts].reverse()].filter(Boolean);
  element("banner").hidden = !lines.length;
  element("banner").dataset.tone = !problem && !alerts.length && (link === "waiting" || link === "ended") ? "calm" : "caution";
  const list = element("sentences");
  if (list.textContent !== lines.join("")) list.replaceChildren(...lines.map((line) => make("p", "", line)));
  alerts.forEach((_, index) => {
    const span = new Set((health.spans_s?.[index] ?? []).map(clock));
    list.children[lines.length - 1 - index]?.setAttribute("data-span", [...span].join(" to "));
  });
  foldBanner(lines.length > 0 && isUnfolded());
}

const isUnfolded = () => element("all-alerts").getAttribute("aria-expanded") === "true";

/** Folded, the banner keeps to a few lines, so that many or long alerts do not hide the image. */
function foldBanner(unfolded) {
  const [button, sentences] = [element("all-alerts"), [...element("sentences").children]];
  button.setAttribute("aria-expanded", unfolded);
  sentences.forEach((each, index) => (each.hidden = !unfolded && index >= FOLDED_SENTENCES));
  button.hidden = !unfolded && !sentences.some((each) => each.hidden || each.scrollHeight > each.clientHeight + 1);
  say("all-alerts", unfolded ? "Show less" : `Show all (${sentences.length})`);
}

element("all-alerts").addEventListener("click", () => foldBanner(!isUnfolded()));
