// The header and the health panel.

import { clamp, clock, compass, element, fixed, make, say, signed } from "./paint.js";

const BUSY = 0.9;
const GPS = { ok: "fix", coasting: "lost, coasting", none: "no fix" };

const count = (value) => (Number.isFinite(value) ? value.toLocaleString("en") : "–");
const duration = (seconds) => (seconds >= 1 ? fixed(seconds, 1, " s") : fixed(seconds === null ? NaN : 1000 * seconds, 0, " ms"));

export function showFlight(attitude, utcS) {
  const { platform } = attitude ?? {};
  say("speed", fixed(platform?.speed_mps, 1, " m/s"));
  say("track", platform ? compass(platform.track_deg) : "–");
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
    ...receiverRows(stages),
  ] : [];
  element("totals").replaceChildren(
    ...totals.map(([name, text, caution]) => make("div", "", make("dt", "", name), make("dd", caution ? "caution" : "", text))),
  );
}

/** Each receiver against the first live one, and how far the clutter is cancelled. One receiver has no rows. */
function receiverRows({ compress, mti }) {
  const list = (value) => (Array.isArray(value) ? value : []);
  const [gains, phases, delays] = ["gain_db", "phase_deg", "delay_ns"].map((key) => list(mti?.[`receiver_${key}`]));
  const balanced = list(mti?.receivers).map((number, at) => {
    const balance = [signed(gains[at], 1, " dB"), signed(phases[at], 0, "°"), signed(delays[at], 2, " ns")];
    return [`Receiver ${number}`, at === 0 ? "reference" : Number.isFinite(gains[at]) ? balance.join("\u2002") : "not balanced yet"];
  });
  const dead = list(compress?.dead_receivers).map((number) => [`Receiver ${number}`, "dead", true]);
  if (balanced.length + dead.length < 2) return dead;
  const cancelled = balanced.length > 1 ? [["Clutter cancelled", fixed(mti.cancellation_db, 1, " dB")]] : [];
  return [...[...balanced, ...dead].sort(([a], [b]) => a.localeCompare(b)), ...cancelled];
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
