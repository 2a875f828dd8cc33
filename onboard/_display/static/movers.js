// Tracks: their marks, their lines, their legend and their list.

import { fromDegrees } from "./earth.js";
import { DEEP, TEXT, begin, clock, compass, distance, element, fixed, make, paced, say, signed, write } from "./paint.js";

const MOST_TRACKS = 2000;
const MOST_LISTED = 100;
const MOST_VERTICES = 600; // the latest of a track's line
export const DOUBT = "placed without GPS, so it may be 100 m or more out";
const FULL_SCALE_MPS = 20;
const [TOWARD, STILL, AWAY] = [[40, 150, 255], [240, 240, 235], [255, 140, 20]];

/** Blue approaches and orange recedes, as in image.png. */
export function colour(radialMps) {
  const share = Math.sqrt(Math.min(Math.abs(radialMps) / FULL_SCALE_MPS, 1));
  const far = radialMps < 0 ? TOWARD : AWAY;
  return `rgb(${STILL.map((value, i) => Math.round(value + share * (far[i] - value)))})`;
}

/** A ring approaches and a diamond recedes, so that the sign does not rest on colour. A doubtful one is broken. */
export function drawMark(pen, x, y, radialMps, radius = 7, doubtful = false) {
  pen.beginPath();
  if (radialMps < 0) pen.arc(x, y, radius, 0, 2 * Math.PI);
  else for (const [dx, dy] of [[0, -1], [1, 0], [0, 1], [-1, 0]]) pen.lineTo(x + dx * radius * 1.2, y + dy * radius * 1.2);
  pen.closePath();
  pen.setLineDash(doubtful ? [3, 3] : []);
  for (const [strokeStyle, lineWidth] of [[DEEP, 5], [colour(radialMps), 2.5]]) {
    Object.assign(pen, { strokeStyle, lineWidth }).stroke();
  }
  pen.setLineDash([]);
}

const placed = (target) => ({ ...target, place: fromDegrees(target.lat_deg, target.lon_deg) });

/** What a track's latest report says of its motion and of its place's error, if it has one. */
export function motionText({ latest }) {
  if (!latest) return "";
  const heading = Number.isFinite(latest.heading_deg) ? ` toward ${compass(latest.heading_deg)}` : "";
  const motion = Number.isFinite(latest.speed_mps) ? `${fixed(latest.speed_mps, 1, " m/s")}${heading}, ` : "";
  return `${motion}±${fixed(latest.sigma_m, Number(latest.sigma_m < 3), " m")}`;
}

export class Movers {
  /** `onSelect` is called with a track that the user picks in the list, or nothing. */
  constructor(onSelect) {
    this.tracks = new Map(); // each one's detection, or else its latest report; the oldest track first
    this.rows = new Map();
    this.selected = null;
    this.onSelect = onSelect;
    this.relist = paced(() => this.list(), 5);
    new ResizeObserver(drawLegend).observe(element("legend"));
    element("tracks").addEventListener("keydown", (event) => {
      const next = { ArrowDown: "nextSibling", ArrowUp: "previousSibling" }[event.key];
      if (!next) return;
      event.preventDefault();
      event.target[next]?.focus();
      event.target[next]?.click();
    });
  }

  clear() {
    this.tracks.clear();
    this.most = MOST_TRACKS;
    this.atS = Infinity; // of many tracks, those up to this time are listed
    this.select(null);
  }

  add({ targets }) {
    for (const target of targets) {
      const { line, latest } = this.tracks.get(target.track) ?? {};
      this.keep({ ...placed(target), line, latest, detected: true });
    }
    this.relist();
  }

  /** Take reports of the topic `tracks`. A track's mark follows them until its pass has its detection. */
  extend({ targets }) {
    for (const latest of targets.map(placed)) {
      const known = this.tracks.get(latest.track);
      const line = [...(known?.line ?? []), latest.place].slice(-MOST_VERTICES);
      this.keep({ ...(known?.detected ? known : latest), line, latest });
    }
    this.relist();
  }

  keep(report) {
    this.tracks.set(report.track, report);
    if (this.tracks.size > this.most) this.tracks.delete(this.tracks.keys().next().value);
  }

  select(id) {
    this.selected = id;
    this.list();
    // Only the list scrolls, since on a phone the page would take the image out of sight.
    const [row, list] = [this.rows.get(id), element("tracks")].map((each) => each?.getBoundingClientRect());
    if (row) element("tracks").scrollTop += Math.min(row.top - list.top, 0) + Math.max(row.bottom - list.bottom, 0);
  }

  /** Rows are kept and changed in place, so that the keyboard's focus survives. */
  list() {
    const all = [...this.tracks.values()];
    const next = all.findIndex((report) => report.at_s > this.atS);
    const end = next >= 0 && all.length > MOST_LISTED ? next + 2 : all.length;
    const recent = all.slice(0, end).slice(-MOST_LISTED).map((report) => report.track);
    const listed = new Set([...(this.tracks.has(this.selected) ? [this.selected] : []), ...recent]);
    for (const [id, row] of this.rows) {
      if (listed.has(id)) continue;
      row.remove();
      this.rows.delete(id);
    }
    for (const id of listed) {
      if (!this.rows.has(id)) this.rows.set(id, this.newRow(id));
      const row = this.rows.get(id);
      row.setAttribute("aria-pressed", id === this.selected);
      if (row.report !== this.tracks.get(id)) fillRow(row, this.tracks.get(id));
    }
    const { size } = this.tracks;
    say("mover-count", `${size || "no"}${size === this.most ? "+" : ""} track${size === 1 ? "" : "s"}`);
  }

  newRow(id) {
    const row = make("button", "track");
    row.addEventListener("click", () => {
      this.select(id === this.selected ? null : id);
      this.onSelect(this.tracks.get(this.selected));
    });
    row.track = id;
    const list = element("tracks");
    list.insertBefore(row, [...list.children].find((other) => other.track < id) ?? null);
    return row;
  }
}

function fillRow(row, report) {
  const mark = make("i", report.radial_mps < 0 ? "mark" : "mark away");
  mark.classList.toggle("doubtful", report.coasting);
  mark.style.color = colour(report.radial_mps);
  const [speed, range, snr] = [signed(report.radial_mps, 1), distance(report.range_m), fixed(report.snr_db, 0)];
  const cells = [speed, range, snr, clock(report.t_s)].map((text) => make("span", "", text));
  row.replaceChildren(make("span", "", mark, `${report.track}${report.coasting ? " ?" : ""}`), ...cells);
  row.title = [motionText(report), report.coasting && DOUBT].filter(Boolean).join(", ");
  row.setAttribute("aria-label", `Track ${report.track}, ${speed} m/s, at ${range}, ${snr} dB${row.title && `, ${row.title}`}`);
  row.report = report;
}

function drawLegend() {
  const { pen, width } = begin(element("legend"));
  const [left, right] = [28, width - 28];
  for (let x = left; x < right; x++) {
    pen.fillStyle = colour(FULL_SCALE_MPS * ((2 * (x - left)) / (right - left) - 1));
    pen.fillRect(x, 9, 1.5, 5);
  }
  drawMark(pen, 12, 11.5, -FULL_SCALE_MPS, 6);
  drawMark(pen, width - 12, 11.5, FULL_SCALE_MPS, 6);
  write(pen, `−${FULL_SCALE_MPS} approaching`, 4, 31);
  write(pen, "0 m/s", width / 2, 31, TEXT, "center");
  write(pen, `receding +${FULL_SCALE_MPS}`, width - 4, 31, undefined, "right");
}
