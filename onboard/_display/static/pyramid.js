// The image of a finished flight. The server says which tiles a view needs, and they are fetched as they are.

import { ask, inTurn, unframe } from "./link.js";
import { Picture, Tile } from "./tiles.js";

const MOST_PIXELS = 16e6;
const AT_ONCE = 4;

export class Pyramid extends Picture {
  /** `onChange` is called when there is more to draw, and `onTime` with the time of the ground in the middle. */
  constructor(channels, onChange, onTime) {
    super();
    Object.assign(this, { channels, channel: channels[0] ?? null, onChange, onTime });
    this.wanted = []; // keys, each the JSON of a tile's question
    this.standIns = []; // the tiles of earlier views, shown until those have come
    this.fetching = new Set();
    this.asked = this.problem = null;
    this.askView = inTurn("view", (answer, question) => this.want(answer, question));
  }

  /** `atS` is the time that the Strip view shows. The Map has none. */
  view(camera, atS) {
    const { width, height } = camera;
    const corners = [[0, 0], [width, 0], [0, height], [width, height]].map((at) => camera.toGround(...at));
    const question = { corners, metres: camera.metres / Math.min(devicePixelRatio, 2), channel: this.channel, at_s: atS };
    if (!this.channel || JSON.stringify(question) === this.asked) return;
    this.asked = JSON.stringify(question);
    this.askView(question);
  }

  want({ tiles, at_s: atS }, question) {
    if (!tiles) return;
    this.standIns = this.shown.slice(-300);
    this.wanted = tiles.map((tile) => JSON.stringify(tile));
    this.problem = null;
    this.fetchMore();
    if (atS !== null && JSON.stringify(question) === this.asked) this.onTime(atS);
  }

  fetchMore() {
    const missing = this.wanted.filter((key) => !this.tiles.has(key));
    for (const key of missing.filter((each) => !this.fetching.has(each)).reverse().slice(0, AT_ONCE - this.fetching.size)) this.fetch(key);
    if (!missing.length) {
      this.standIns = [];
      this.forgetOldest();
      if (!this.levelled) this.adjustLevels();
    }
    this.onChange();
  }

  async fetch(key) {
    this.fetching.add(key);
    const { bytes, problem } = await ask("tile", JSON.parse(key));
    this.fetching.delete(key);
    if (bytes) this.tiles.set(key, new Tile(...unframe(bytes)));
    else [this.problem, this.wanted] = [problem, this.wanted.filter((each) => each !== key)];
    this.fetchMore();
  }

  forgetOldest() {
    let size = [...this.tiles.values()].reduce((sum, tile) => sum + tile.codes.length, 0);
    for (const [key, tile] of this.tiles) {
      if (size <= MOST_PIXELS || this.wanted.includes(key)) continue;
      tile.release();
      size -= tile.codes.length;
      this.tiles.delete(key);
    }
  }

  get loading() {
    return this.fetching.size > 0;
  }

  get recent() {
    return this.wanted.map((key) => this.tiles.get(key)).filter((tile) => tile?.channel === this.channel);
  }

  get shown() {
    const { recent } = this;
    return [...this.standIns.filter((tile) => tile.channel === this.channel && !recent.includes(tile)), ...recent];
  }
}
