// The time line of alerts, gaps and movers, and the list of its events. A click on either jumps there.

import { colour } from "./movers.js";
import { EVENT_TONES, RULE, TEXT, begin, clamp, clock, element, make, paced, say, stroke, write } from "./paint.js";

const LANES = ["Alerts", "Gaps", "Movers"];
const [LEFT, RIGHT, LANE] = [56, 10, 18];
const MOST_LISTED = 100;

export class Timeline {
  /** `onJump` gets a time, and the event or the mover's report that was chosen, if any. */
  constructor(movers, onJump) {
    Object.assign(this, { movers, onJump, canvas: element("timeline"), slider: element("time") });
    this.redraw = paced(() => this.draw(), 5);
    this.rows = new Map();
    this.clear();
    new ResizeObserver(this.redraw).observe(this.canvas);
    this.canvas.addEventListener("click", ({ offsetX, offsetY }) => {
      const mark = this.markAt(offsetX, offsetY);
      if (mark) this.choose(mark.item);
      else if (this.spanS) onJump(this.timeAt((offsetX - LEFT) / this.width));
    });
    this.canvas.addEventListener("pointermove", ({ offsetX, offsetY }) => {
      const { item } = this.markAt(offsetX, offsetY) ?? {};
      this.canvas.title = item ? `${clock(item.t_s)} ${item.text ?? `Track ${item.track}`}` : "";
    });
    this.slider.addEventListener("input", () => this.spanS && onJump(this.timeAt(this.slider.valueAsNumber)));
    element("earlier").addEventListener("click", () => this.stepBy(-1));
    element("later").addEventListener("click", () => this.stepBy(1));
  }

  clear() {
    this.spanS = this.utcS = this.chosen = null;
    this.atS = null; // the time shown, or null for the present
    this.setEvents([]);
  }

  setSpan({ span_s: spanS, utc_s: utcS }) {
    [this.spanS, this.utcS] = utcS?.[1] ? [spanS, utcS] : [null, null];
    this.redraw();
  }

  setEvents(events) {
    this.events = events.map((event) => ({ ...event, key: `${event.from_s} ${event.text}` }));
    this.redraw();
  }

  setTime(atS) {
    if (atS === this.atS) return;
    this.atS = atS;
    this.slider.value = atS === null ? 1 : this.share(atS);
    this.redraw();
  }

  /** The alerts that stood at the time shown, as `showStatus` takes them. */
  get standing() {
    return this.events
      .filter(({ kind, from_s: from, to_s: to }) => kind === "alert" && from - 1 <= this.atS && this.atS <= to + 1)
      .map((event) => ({ text: event.text, spanS: [event.t_s, event.t_s + event.to_s - event.from_s] }));
  }

  get width() {
    return this.canvas.clientWidth - LEFT - RIGHT;
  }

  share(atS) {
    return this.spanS ? clamp((atS - this.spanS[0]) / (this.spanS[1] - this.spanS[0] || 1), 0, 1) : 0;
  }

  timeAt(share) {
    return this.spanS[0] + clamp(share, 0, 1) * (this.spanS[1] - this.spanS[0]);
  }

  get marks() {
    const mark = (item, lane, tone, fromS, toS = fromS) => {
      const [left, right] = [fromS, toS].map((atS) => LEFT + this.share(atS) * this.width);
      return { item, lane, tone, fromS, left: left - 1.5, right: right + 1.5 };
    };
    return [
      ...this.events.map((event) => mark(event, Number(event.kind !== "alert"), EVENT_TONES[event.kind], event.from_s, event.to_s)),
      ...[...this.movers.tracks.values()].map((report) => mark(report, 2, colour(report.radial_mps), report.at_s)),
    ];
  }

  /** The nearest, and of those that overlap the shortest. */
  markAt(x, y) {
    const miss = ({ left, right }) => Math.max(left - x, x - right, 0) + (right - left) / 1e4;
    const near = this.marks.filter((mark) => mark.lane === Math.floor(y / LANE) && miss(mark) < 10);
    return near.sort((a, b) => miss(a) - miss(b))[0];
  }

  choose(item) {
    this.chosen = item;
    this.onJump(item.at_s ?? item.from_s, item);
    this.redraw();
  }

  /** Go to the next mark, or with −1 the one before. */
  stepBy(way) {
    const marks = this.marks.sort((a, b) => a.fromS - b.fromS);
    const index = marks.findIndex(({ item, fromS }) => fromS === this.atS && (item === this.chosen || (item.key && item.key === this.chosen?.key)));
    const now = this.atS ?? Infinity;
    const next = index >= 0 ? marks[index + way] : way > 0 ? marks.find(({ fromS }) => fromS >= now) : marks.findLast(({ fromS }) => fromS <= now);
    if (next) this.choose(next.item);
  }

  draw() {
    this.list();
    const { pen, width } = begin(this.canvas);
    LANES.forEach((name, lane) => {
      write(pen, name, 0, (lane + 0.5) * LANE);
      stroke(pen, [[LEFT, (lane + 0.5) * LANE], [width - RIGHT, (lane + 0.5) * LANE]], RULE);
    });
    // Long marks are thin and go first, so that they hide no short one.
    for (const { lane, tone, left, right } of this.marks.sort((a, b) => b.right - b.left - (a.right - a.left))) {
      const inset = right - left > 30 ? 7 : 3;
      pen.fillStyle = tone;
      pen.fillRect(left, lane * LANE + inset, right - left, LANE - 2 * inset);
      pen.fillRect(left, lane * LANE + 3, 2, LANE - 6);
    }
    const x = LEFT + this.share(this.atS) * this.width;
    if (this.atS !== null) stroke(pen, [[x, 0], [x, LANES.length * LANE]], TEXT, 1.5);
    say("span", this.utcS ? `${this.utcS.map(clock).join(" to ")} UTC` : "");
  }

  /** Rows are kept and changed in place, so that the keyboard's focus survives. */
  list() {
    const apart = (event) => Math.abs(event.from_s - (this.atS ?? this.spanS?.[1] ?? 0));
    const near = new Set([...this.events].sort((a, b) => apart(a) - apart(b)).slice(0, MOST_LISTED));
    const rows = new Map(this.events.filter((event) => near.has(event)).reverse().map((event) => [event.key, this.row(event)]));
    if ([...rows.keys()].join() !== [...this.rows.keys()].join()) element("event-list").replaceChildren(...rows.values());
    this.rows = rows;
    say("event-count", this.events.length > near.size ? `the nearest ${near.size} of ${this.events.length}` : `${near.size || "none"}`);
  }

  row(event) {
    const row = this.rows.get(event.key) ?? make("button", "event", make("time"), make("span", "", event.text));
    const lastedS = event.to_s - event.from_s;
    const when = (event.t_s ? clock(event.t_s) : "–") + (lastedS >= 0.1 ? `\n${lastedS.toFixed(Number(lastedS < 10))} s` : "");
    if (row.firstChild.textContent !== when) row.firstChild.textContent = when;
    row.onclick = () => this.choose(event);
    row.style.borderLeftColor = EVENT_TONES[event.kind];
    row.setAttribute("aria-pressed", event.key === this.chosen?.key);
    return row;
  }
}
