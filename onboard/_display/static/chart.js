// Draws the ground as a camera sees it: image, flight path, footprint, movers, scale and north.

import { bearing, fromDegrees } from "./earth.js";
import { colour, drawMark } from "./movers.js";
import { BLUE, CAUTION, DEEP, DIM, EVENT_TONES, TEXT, clamp, label, plate, roundDown, signed, stroke, write } from "./paint.js";

const MOST_LABELS = 40;
const MOST_MARKS = 150; // in one view; more would hide the image, and are drawn as dots
const [SHORTEST_ARROW, LONGEST_ARROW] = [22, 48]; // in pixels of the screen, which count m/s between them
const RESHADED_PER_FRAME = 4;

/** Returns whether some tiles still wait for their new levels. */
export function drawImage(pen, camera, picture) {
  let [budget, unfinished] = [RESHADED_PER_FRAME, false];
  for (const tile of picture.shown) {
    const [across, along] = [camera.span(tile.across), camera.span(tile.along)];
    const corner = camera.toScreen(tile.corner);
    const hidden = [camera.width, camera.height].some((size, axis) => {
      const [a, b] = [across[axis] * tile.pixels, along[axis] * tile.height];
      return corner[axis] + Math.max(a, 0) + Math.max(b, 0) < 0 || corner[axis] + Math.min(a, 0) + Math.min(b, 0) > size;
    });
    if (hidden || !tile.filled) continue;
    const late = tile.table && tile.table !== picture.table && budget-- <= 0;
    unfinished ||= late;
    const scale = Math.hypot(...along) * devicePixelRatio;
    pen.save();
    pen.transform(...across, ...along, ...corner);
    Object.assign(pen, { imageSmoothingEnabled: scale < 4, imageSmoothingQuality: scale < 0.5 ? "medium" : "low" });
    // One screen pixel of overlap hides the hairline that two smoothed edges would leave.
    pen.drawImage(tile.picture(late ? tile.table : picture.table), 0, 0, tile.pixels + (tile.whole ? 1 / scale : 0), tile.height + 1 / scale);
    pen.restore();
  }
  return unfinished;
}

/** Marks the edge of the strip where its lines have a gap, or were made on a guess. */
export function drawFlags(pen, camera, events) {
  const labelled = [];
  // Gaps go first, so that theirs is the label that shows where two would overlap.
  for (const { kind, edge } of [...events].sort((a, b) => (b.kind === "gap") - (a.kind === "gap"))) {
    const [start, end] = edge.map((point) => camera.toScreen(point));
    const [top, bottom] = [Math.max(Math.min(start[1], end[1]), 0), Math.min(Math.max(start[1], end[1]), camera.height)];
    if (top > bottom) continue;
    const tone = EVENT_TONES[kind];
    stroke(pen, [start, [end[0], Math.abs(end[1] - start[1]) < 2 ? start[1] - 2 : end[1]]], tone, 4, kind === "gap" ? [] : [4, 3]);
    const [y, width] = [(top + bottom) / 2, pen.measureText(kind).width];
    if (labelled.some((other) => Math.abs(y - other) < 20)) continue;
    labelled.push(y);
    label(pen, kind, clamp(end[0] < camera.width / 2 ? end[0] + 6 : end[0] - width - 14, 2, camera.width - width - 10), y, tone);
  }
}

export function drawOutlines(pen, camera, outlines) {
  for (const outline of outlines) {
    stroke(pen, [...outline, outline[0]].map((point) => camera.toScreen(point)), "#46586d");
    pen.fillStyle = "#94a3b41c";
    pen.fill();
  }
}

export function drawPath(pen, camera, path) {
  stroke(pen, path.map((point) => camera.toScreen(point)), BLUE, 1.5);
}

/** With `tethered`, a line joins it to its footprint. */
export function drawAircraft(pen, camera, platform, tethered) {
  const place = fromDegrees(platform.lat_deg, platform.lon_deg);
  const here = camera.toScreen(place);
  const footprint = platform.footprint.map((point) => camera.toScreen(fromDegrees(...point)));
  if (tethered) stroke(pen, [here, ...footprint.slice(0, 1)], "#6cb8f080", 1, [3, 4]);
  stroke(pen, footprint, "#6cb8f030", 9);
  stroke(pen, footprint, BLUE, 1.5, platform.coasting ? [6, 5] : []);
  pen.save();
  turnTo(pen, here, camera.span(bearing(place, platform.track_deg)));
  const half = [[0, -13], [2, -9], [2, -4], [13, 0], [13, 3], [2, 2], [1.5, 8], [5, 10], [5, 12], [0, 11]];
  stroke(pen, [...half, ...half.map(([x, y]) => [-x, y]).reverse()], DEEP, 3);
  pen.fillStyle = platform.coasting ? CAUTION : TEXT;
  pen.fill();
  pen.restore();
}

/** Each track's line, and from its end an arrow along its heading. The chosen one also has its error's circle. */
export function drawTracks(pen, camera, reports, selected) {
  const inView = ([x, y]) => x > -60 && y > -60 && x < camera.width + 60 && y < camera.height + 60;
  const seen = reports
    .filter((report) => report.line)
    .map((report) => [report, report.line.map((point) => camera.toScreen(point))])
    .filter(([, points]) => points.some(inView));
  for (const [{ track, latest, radial_mps: radialMps }, points] of seen) {
    if (seen.length > MOST_MARKS && track !== selected) continue;
    const [[x, y], paths] = [points.at(-1), [points]];
    if (Number.isFinite(latest.heading_deg)) {
      const [dx, dy] = camera.span(bearing(latest.place, latest.heading_deg)).map((value) => value * camera.metres);
      const tip = Math.min(SHORTEST_ARROW + (latest.speed_mps ?? 0), LONGEST_ARROW);
      const at = ([ahead, aside]) => [x + ahead * dx - aside * dy, y + ahead * dy + aside * dx];
      paths.push([[0, 0], [tip, 0]].map(at), [[tip - 8, -5], [tip, 0], [tip - 8, 5]].map(at));
    }
    for (const [tone, width] of [[DEEP, 4.5], [colour(radialMps), 2]]) paths.forEach((path) => stroke(pen, path, tone, width));
    if (track !== selected) continue;
    const radius = latest.sigma_m / camera.metres;
    const circle = Array.from({ length: 49 }, (_, step) => (step * Math.PI) / 24);
    stroke(pen, circle.map((angle) => [x + radius * Math.cos(angle), y + radius * Math.sin(angle)]), TEXT, 1, [3, 3]);
  }
}

/** Whether a label to the right of a mark would lie on its track's arrow. */
function headsRight(camera, { latest }) {
  return Number.isFinite(latest?.heading_deg) && camera.span(bearing(latest.place, latest.heading_deg))[0] * camera.metres > 0.5;
}

export function drawMovers(pen, camera, reports, selected) {
  const seen = reports
    .map((report) => [...camera.toScreen(report.place), report])
    .filter(([x, y]) => x > -20 && y > -20 && x < camera.width + 20 && y < camera.height + 20);
  const taken = seen.slice(-MOST_MARKS).map(([x, y]) => [x - 9, y - 9, x + 9, y + 9]);
  const crowded = seen.length > MOST_MARKS;
  const chosen = seen.filter(([, , report]) => report.track === selected);
  taken.push(...chosen.map(([x, y]) => [x - 17, y - 17, x + 120, y + 17]));
  taken.push(...seen.filter(([, , report]) => !crowded && headsRight(camera, report)).map(([x, y]) => [x, y - 9, x + LONGEST_ARROW, y + 9]));
  for (const [x, y, report] of crowded ? [] : seen.slice(-MOST_LABELS).reverse()) {
    const text = signed(report.radial_mps, 1) + (report.coasting ? " ?" : "");
    const box = report.track !== selected && freeBox(x, y, pen.measureText(text).width + 8, taken);
    if (!box) continue;
    taken.push(box);
    label(pen, text, box[0], box[1] + 9);
  }
  for (const [x, y, report] of seen) {
    if (crowded) Object.assign(pen, { fillStyle: colour(report.radial_mps) }).fillRect(x - 1, y - 1, 2, 2);
    else drawMark(pen, x, y, report.radial_mps, 7, report.coasting);
  }
  for (const [x, y, report] of chosen) {
    drawBrackets(pen, x, y, 15);
    label(pen, `${report.track}: ${signed(report.radial_mps, 1, " m/s")}${report.coasting ? " ?" : ""}`, x + 20, y - 30 * headsRight(camera, report));
  }
}

/** Room for a label right of a point, or else left, above or below: [left, top, right, bottom]. */
function freeBox(x, y, width, taken) {
  return [[12, -9], [-12 - width, -9], [-width / 2, -30], [-width / 2, 12]]
    .map(([dx, dy]) => [x + dx, y + dy, x + dx + width, y + dy + 18])
    .find(([left, top, right, bottom]) => !taken.some(([x0, y0, x1, y1]) => left < x1 && top < y1 && right > x0 && bottom > y0));
}

export function drawBrackets(pen, x, y, size) {
  for (const [dx, dy] of [[1, 1], [1, -1], [-1, 1], [-1, -1]].map((corner) => corner.map((d) => d * size))) {
    const bracket = [[x + dx, y + dy / 2], [x + dx, y + dy], [x + dx / 2, y + dy]];
    stroke(pen, bracket, DEEP, 4);
    stroke(pen, bracket, TEXT, 1.5);
  }
}

export function drawScale(pen, camera) {
  const metres = roundDown(Math.min(140, camera.width / 4) * camera.metres);
  const text = metres >= 1000 ? `${metres / 1000} km` : `${Number(metres.toPrecision(1))} m`;
  const [y, end] = [camera.height - 36, 72 + metres / camera.metres];
  plate(pen, 12, y - 24, end + pen.measureText(text).width + 10, 48);
  stroke(pen, [[72, y - 5], [72, y + 3], [end, y + 3], [end, y - 5]], TEXT, 1.5);
  write(pen, text, end + 8, y, TEXT);
  const north = camera.span(bearing(camera.at, 0)).map((value) => value * camera.metres);
  write(pen, "N", 38 + 14 * north[0], y + 1 + 14 * north[1], TEXT, "center");
  pen.save();
  turnTo(pen, [38, y], north);
  stroke(pen, [[0, -6], [5.5, 15], [0, 10], [-5.5, 15], [0, -6]], DIM);
  pen.fillStyle = TEXT;
  pen.fill();
  pen.restore();
}

/** Put the origin at a point, with "up" along a direction of the screen. */
function turnTo(pen, [x, y], [dx, dy]) {
  pen.translate(x, y);
  pen.rotate(Math.atan2(dx, -dy));
}
