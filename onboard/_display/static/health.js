// The header and the health panel.

import { clamp, clock, element, fixed, make, say, signed } from "./paint.js";

const BUSY = 0.9;
const GPS = { ok: "fix", coasting: "lost, coasting", none: "no fix" };

const count = (value) => (Number.isFinite(value) ? value.toLocaleString("en") : "–");
const duration = (seconds) => (seconds >= 1 ? fixed(seconds, 1, " s") : fixed(seconds === null ? NaN : 1000 * seconds, 0, " ms"));

export function showFlight(attitude, utcS) {
  const { platform } = attitude ?? {};
  say("speed", fixed(platform?.speed_mps, 1, " m/s"));
  say("track", platform ? `${String(Math.round(platform.track_deg) % 360).padStart(3, "0")}°` : "–");
  say("height", fixed(platform?.height_m, Number(platform?.speed_mps < 20), " m"));
  say("pitch", signed(attitude?.pitch_deg, 2, "°"));
  say("yaw", signed(attitude?.yaw_deg, 2, "°"));
  say("clock", utcS ? clock(utcS) : "–");
}

/** Load and latency describe one second, so `totalsOnly` leaves them out once that has passed. */
export function showHealth(health, totalsOnly) {
  const stages = health?.stages ?? {};
  say("backend", health?.backend ? `back end: ${health.backend}` : "");
  element("stages").replaceChildren(...Object.entries(stages).map(([name, figures]) => stageRow(name, totalsOnly ? { lost: figures.lost } : figures)));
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

function stageRow(name, { load = null, lost, latency_s: latency = null }) {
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
