// The engineer's view: the taps, and pitch and yaw over time.

import { greys, quantiles, shade } from "./levels.js";
import { BLUE, CAUTION, ORANGE, TEXT, clock, element, fixed, paced, say, stroke } from "./paint.js";
import { blank, extent, plot } from "./plot.js";

const HISTORY_S = 60;
const REAL_BEAM_S = 20;
const OLD_S = 3; // a plot that trails the attitude by more is marked as old
const NOTHING = "No data yet";

/** Ranges are in kilometres, but for a small radar's. */
const unitM = ({ far_m }) => (far_m < 1000 ? 1 : 1000);
/** The place of each of some evenly spaced values across the swath. */
const range = (labels, share) => (labels.near_m + share * (labels.far_m - labels.near_m)) / unitM(labels);
const rangeAxis = (labels) => ({ x: [range(labels, 0), range(labels, 1)], xTitle: `slant range, ${unitM(labels) > 1 ? "km" : "m"}` });
const fitted = (labels) => labels.centroid_hz.map((hz, i, all) => [range(labels, i / (all.length - 1)), hz]);

export class Engineer {
  constructor() {
    this.scratch = document.createElement("canvas");
    this.stale = new Set();
    this.redraw = paced(() => this.draw(), 10);
    this.painters = {
      range_doppler: (tap) => this.rangeDoppler(tap),
      real_beam: (tap, { beamLines }) => this.realBeam(tap, beamLines),
      centroid: (tap) => this.centroid(tap),
      raw: (tap) => this.raw(tap),
      angles: (latest, { attitudes }) => this.angles(latest, attitudes),
    };
    this.clear();
    new ResizeObserver(() => this.touch()).observe(element("engineer"));
    element("doppler-span").addEventListener("change", () => this.touch(["range_doppler"]));
  }

  clear() {
    this.attitudes = [];
    this.leave();
  }

  /** Taps are made only while they are watched, so those held would be old by the next visit. */
  leave() {
    this.frozen = null;
    this.forgetTaps(NOTHING);
  }

  /** `excuse` stands in their place. */
  forgetTaps(excuse) {
    [this.taps, this.beamLines, this.excuse] = [{}, [], excuse];
    this.touch();
  }

  freeze(frozen) {
    this.frozen = frozen ? { taps: { ...this.taps }, attitudes: this.attitudes, beamLines: this.beamLines } : null;
    this.touch();
  }

  touch(views = Object.keys(this.painters)) {
    views.forEach((view) => this.stale.add(view));
    if (!element("engineer").hidden) this.redraw();
  }

  addAttitude(attitude) {
    this.showHistory(recent(this.attitudes, attitude, HISTORY_S));
  }

  showHistory(attitudes) {
    this.attitudes = attitudes;
    this.touch(["angles"]);
  }

  addTap(tap, codes) {
    this.taps[tap.view] = { ...tap, codes };
    if (tap.view === "real_beam") this.beamLines = recent(this.beamLines, this.taps.real_beam, REAL_BEAM_S);
    this.touch([tap.view]);
  }

  draw() {
    if (element("engineer").hidden) return; // it was left after this was asked for, and its canvases have no size
    const { taps, attitudes, beamLines } = this.frozen ?? this;
    const latest = { ...taps, angles: attitudes.at(-1) };
    for (const [view, paint] of Object.entries(this.painters)) {
      const [id, shown] = [view.replace("_", "-"), latest[view]];
      const old = latest.angles?.t_s - shown?.t_s > OLD_S;
      note(`${id}-time`, shown ? `${clock(shown.t_s)}${old ? ", old" : ""}${this.frozen ? ", paused" : ""}` : "", old);
      if (!this.stale.delete(view)) continue;
      if (shown) paint(shown, { attitudes, beamLines });
      else {
        blank(id, view === "angles" ? NOTHING : this.excuse);
        note(`${id}-note`, "", false);
      }
    }
  }

  picture(codes, width, blackDb, whiteDb) {
    Object.assign(this.scratch, { width, height: codes.length / width });
    shade(this.scratch, codes, greys(blackDb, whiteDb));
    return this.scratch;
  }

  rangeDoppler({ labels, shape: [rows, columns], codes }) {
    const middle = (labels.low_hz + labels.high_hz) / 2;
    const half = (labels.high_hz - labels.low_hz) / 2 / Number(element("doppler-span").value);
    const [floor, peak] = quantiles([codes], [0.3, 0.999]) ?? [0, 0];
    const white = Math.max(peak, floor + 25);
    // Rows that share a pixel keep their greatest, or a mover in one Doppler bin would fade.
    const merged = Math.max(Math.round((rows * 2 * half) / (labels.high_hz - labels.low_hz) / element("range-doppler").clientHeight), 1);
    const pooled = new Uint16Array(Math.ceil(rows / merged) * columns);
    codes.forEach((code, i) => {
      const at = Math.floor(i / columns / merged) * columns + (i % columns);
      pooled[at] = Math.max(pooled[at], code);
    });
    const axes = { ...rangeAxis(labels), y: [middle - half, middle + half], yTitle: "Doppler, Hz" };
    plot("range-doppler", { ...axes, key: { "clutter band": BLUE } }, ({ pen, x, y }) => {
      const [left, right] = axes.x.map(x);
      pen.save();
      pen.transform(right - left, 0, 0, y(labels.high_hz) - y(labels.low_hz), left, y(labels.low_hz));
      pen.drawImage(this.picture(pooled, columns, floor, white), 0, 0, 1, (Math.ceil(rows / merged) * merged) / rows);
      pen.restore();
      for (const side of labels.clutter_hz ? [-1, 1] : []) {
        stroke(pen, fitted(labels).map(([at, hz]) => [x(at), y(hz + side * labels.clutter_hz)]), BLUE, 1, [5, 4]);
      }
    });
    say("range-doppler-note", `${rows} pulses at ${fixed(labels.high_hz - labels.low_hz, 0)} Hz, ${fixed(white - floor, 0)} dB from black to white`);
  }

  realBeam({ labels, codes: { length: columns }, t_s: now }, beamLines) {
    const lines = beamLines.filter((line) => line.codes.length === columns);
    const rows = REAL_BEAM_S * 10;
    const codes = new Uint16Array(rows * columns);
    const row = (t) => Math.round((now - t) * 10);
    // Each line is the mean since the one before, so it fills that time unless there was a break.
    lines.forEach((line, i) => {
      const end = Math.min(i ? row(lines[i - 1].t_s) : 0, row(line.t_s) + 3);
      for (let r = row(line.t_s); r < Math.min(Math.max(end, row(line.t_s) + 1), rows); r++) codes.set(line.codes, r * columns);
    });
    const [dark, bright] = quantiles([codes], [0.01, 0.995]) ?? [0, 0];
    const axes = { ...rangeAxis(labels), y: [-REAL_BEAM_S, 0], yTitle: "seconds" };
    plot("real-beam", axes, ({ pen, x, y }) => {
      const [left, right] = axes.x.map(x);
      pen.drawImage(this.picture(codes, columns, dark, Math.max(bright, dark + 15)), left, y(0), right - left, y(-REAL_BEAM_S) - y(0));
    });
    say("real-beam-note", "after the pre-filter");
  }

  centroid({ labels, values }) {
    const sorted = values.filter(Number.isFinite).sort((a, b) => a - b);
    const usual = sorted.slice(sorted.length / 20, sorted.length - sorted.length / 20);
    const key = { seen: BLUE, [labels.measured ? "fitted" : "assumed"]: ORANGE };
    const axes = { ...rangeAxis(labels), y: extent([...labels.centroid_hz, ...usual], 60), yTitle: "Hz", key };
    plot("centroid", axes, ({ pen, x, y }) => {
      pen.fillStyle = BLUE;
      values.forEach((hz, i) => hz !== null && pen.fillRect(x(range(labels, (i + 0.5) / values.length)) - 1.5, y(hz) - 1.5, 3, 3));
      stroke(pen, fitted(labels).map(([at, hz]) => [x(at), y(hz)]), ORANGE, 1.5, labels.measured ? [] : [5, 4]);
    });
    note("centroid-note", labels.measured ? "" : "coasting", true);
  }

  angles({ t_s: now, valid, reason }, attitudes) {
    const curves = { pitch: BLUE, yaw: ORANGE };
    if (attitudes.some((each) => !each.valid && each.squint_deg !== null)) curves.squint = TEXT;
    const values = Object.keys(curves).flatMap((name) => attitudes.map((each) => each[`${name}_deg`]));
    const start = Math.min(attitudes[0].t_s - now, -10);
    plot("angles", { x: [start, 0], y: extent(values, 1), xTitle: "seconds", yTitle: "degrees", key: curves }, ({ pen, x, y }) => {
      for (const [name, colour] of Object.entries(curves)) {
        stroke(pen, attitudes.map((each) => [x(each.t_s - now), y(each[`${name}_deg`] ?? NaN)]), colour, 1.5);
      }
    });
    note("angles-note", valid ? "" : `unknown${reason ? `: ${reason}` : ""}`, true);
  }

  raw({ labels, values: [inPhase, quadrature] }) {
    say("raw-title", labels.fmcw ? "One sweep" : "Raw pulse");
    const limit = labels.full_scale;
    const largest = Math.max(...inPhase.map(Math.abs), ...quadrature.map(Math.abs)) || 1;
    // The scale moves in steps of four, so that it holds still. Full scale shows once the pulse nears it.
    const peak = (limit ?? 1) * 4 ** Math.ceil(Math.log2(largest / (limit ?? 1)) / 2 - 0.01);
    const microseconds = (i) => 1e6 * (labels.delay_s + i * labels.step_s);
    const span = [microseconds(0), microseconds(inPhase.length)];
    const axes = { x: span, y: [-1.1 * peak, 1.1 * peak], xTitle: labels.fmcw ? "time in the sweep, µs" : "delay, µs", yTitle: "counts" };
    plot("raw", { ...axes, key: { ...(labels.real ? { samples: BLUE } : { I: BLUE, Q: ORANGE }), ...(limit && peak >= limit && { "full scale": CAUTION }) } }, ({ pen, x, y }) => {
      for (const [samples, colour] of [[labels.real ? [] : quadrature, ORANGE], [inPhase, BLUE]]) {
        stroke(pen, samples.map((value, i) => [x(microseconds(i)), y(value)]), colour, 0.6);
      }
      for (const level of limit ? [-limit, limit] : []) stroke(pen, span.map((t) => [x(t), y(level)]), CAUTION, 1, [5, 4]);
    });
    const clipped = `${fixed(100 * labels.clipped_share, 2)}% clipped${limit ? `, peak ${fixed(20 * Math.log10(largest / limit), 0)} dBFS` : ""}`;
    note("raw-note", limit || labels.clipped_share ? clipped : "full scale not stated", labels.clipped_share > 0.001);
  }
}

function note(id, text, caution) {
  say(id, text);
  element(id).classList.toggle("caution", caution);
}

/** A history with one more entry, less what is older than `spanS`, or later than the entry. */
function recent(history, entry, spanS) {
  return [...history.slice(-2000).filter((each) => each.t_s < entry.t_s && each.t_s > entry.t_s - spanS), entry];
}
