// The card that shows a bright point's place, widths and sidelobes, as the server has measured them.

import { toDegrees } from "./earth.js";
import { inTurn } from "./link.js";
import { BLUE, ORANGE, element, fixed, make, say, stroke } from "./paint.js";
import { plot } from "./plot.js";

const COLOURS = { along: BLUE, across: ORANGE };
const FLOOR_DB = -50;

/** A point in degrees, to about a centimetre if `fine`; or in metres, where the path was given in those. */
export function placeText(point, local, fine = false) {
  if (local) return `${fixed(point[1], 2)} m E    ${fixed(point[2], 2)} m N`;
  return toDegrees(point).map((angle, i) => `${Math.abs(angle).toFixed(fine ? 7 : 6)}° ${["NS", "EW"][i][Number(angle < 0)]}`).join("    ");
}

export class Measurement {
  constructor(onChange) {
    this.onChange = onChange;
    this.ask = inTurn("measure", (answer, question, wording) => question === this.question && this.show(answer, wording));
    element("measured-close").addEventListener("click", () => this.clear());
    this.clear();
  }

  clear() {
    this.place = this.problem = this.question = null;
    element("measured").hidden = true;
    this.onChange();
  }

  /** `wording` has the `quantity` of the pixels, whether places are `local`, and whether the card goes `left`. */
  measure(question, wording) {
    this.clear();
    this.question = question;
    this.ask(question, wording);
  }

  show({ problem, offline, place, peak_db: peakDb, background_db: backgroundDb, cuts, doubts }, { quantity, local, left }) {
    this.onChange();
    if (problem) {
      this.problem = `Not measured: ${offline ? "the run is over, so open its page again first" : problem}.`;
      return;
    }
    this.place = place;
    element("measured").hidden = false;
    element("measured").classList.toggle("left", left);
    say("measured-place", placeText(place, local, true));
    say("measured-level", `Peak ${quantity} ${fixed(peakDb, 1, " dB")}, ${fixed(-backgroundDb, 0, " dB")} over ground`);
    say("measured-doubts", doubts.join(" "));
    element("measured-cuts").replaceChildren(...Object.entries(cuts).map(([name, cut]) => {
      const cells = [`${cut.width_m.toPrecision(3)} m`, ...[cut.pslr_db, cut.islr_db].map((ratio) => (cut.coarse ? "≲ " : "") + fixed(ratio, 1))];
      const title = make("td", "", name);
      title.style.color = COLOURS[name];
      return make("tr", "", title, ...cells.map((text) => make("td", "", text)));
    }));
    const reach = 6 * Math.max(cuts.along.width_m, cuts.across.width_m);
    plot("measured-plot", { x: [-reach, reach], y: [FLOOR_DB, 2], xTitle: "m", yTitle: "dB" }, ({ pen, x, y }) => {
      for (const [name, cut] of Object.entries(cuts)) {
        stroke(pen, cut.offsets_m.map((offset, i) => [x(offset), y(cut.levels_db[i])]), COLOURS[name], 1.5);
      }
    });
  }
}
