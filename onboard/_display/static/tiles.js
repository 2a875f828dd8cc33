// Pieces of the image that each know their place on the Earth, and the grey levels that they share.

import { dot, minus, step } from "./earth.js";
import { greys, quantiles, shade, toDecibels } from "./levels.js";
import { clamp } from "./paint.js";

export class Tile {
  /** Each value is the mean of `step` × `step` pixels. With `codes` it is whole from the start. */
  constructor({ tile, pixels, channel, strip, step = 1 }, codes) {
    Object.assign(this, tile, { pixels, channel, strip, step, whole: Boolean(codes) });
    this.codes = codes ?? new Uint16Array(pixels * this.height);
    this.filled = codes ? this.height : 0;
    this.canvas = this.table = null;
    this.shaded = 0;
  }

  /** The point at a pixel and a line of the strip. */
  place(pixel, line) {
    return step(step(this.corner, this.across, pixel), this.along, line - this.top);
  }

  /** The code at a point, or 0. The axes are square to each other. */
  codeAt(point) {
    const offset = minus(point, this.corner);
    const [pixel, row] = [this.across, this.along].map((axis) => Math.floor(dot(offset, axis) / dot(axis, axis)));
    const inside = pixel >= 0 && pixel < this.pixels && row >= 0 && row < this.filled;
    return inside ? this.codes[row * this.pixels + pixel] : 0;
  }

  picture(table) {
    this.canvas ??= Object.assign(document.createElement("canvas"), { width: this.pixels, height: this.height });
    if (table !== this.table) [this.table, this.shaded] = [table, 0];
    if (this.shaded < this.filled) {
      shade(this.canvas, this.codes.subarray(this.shaded * this.pixels, this.filled * this.pixels), table, this.shaded);
      this.shaded = this.filled;
    }
    return this.canvas;
  }

  release() {
    if (this.canvas) this.canvas.width = 0;
    this.canvas = this.table = null;
  }
}

/** A subclass gives `shown`, the chosen channel's tiles with the topmost last, and `recent`, which set the levels. */
export class Picture {
  constructor() {
    this.tiles = new Map();
    this.channels = [];
    this.channel = null;
    this.head = null; // a tile whose last line the Strip view follows
    this.automatic = true;
    this.levelled = false;
    this.setLevels(-30, 0);
  }

  /** Is told of the camera at every frame. */
  view() {}

  release() {
    this.tiles.forEach((tile) => tile.release());
  }

  /** Decibels at a point and the `step` of the topmost tile that saw it, or null. */
  levelAt(point) {
    const tile = this.shown.findLast((each) => each.codeAt(point));
    return tile ? { decibels: toDecibels(tile.codeAt(point)), step: tile.step } : null;
  }

  setLevels(blackDb, whiteDb) {
    Object.assign(this, { blackDb, whiteDb, table: greys(blackDb, whiteDb) });
  }

  /** Follow the recent lines, but only when they have changed by enough to be worth a flicker. Returns whether so. */
  adjustLevels(force = false) {
    if (!this.automatic) return false;
    const found = quantiles(this.recent.map((tile) => tile.codes.subarray(0, tile.filled * tile.pixels)), [0.01, 0.5, 0.995]);
    if (!found) return false;
    const [dark, middle, bright] = found;
    const black = clamp(dark, middle - 15, middle - 9);
    const white = clamp(bright, middle + 15, middle + 22);
    const changing = force || !this.levelled || Math.max(Math.abs(black - this.blackDb), Math.abs(white - this.whiteDb)) > 2;
    if (changing) this.setLevels(Math.round(black), Math.round(white));
    this.levelled = true;
    return changing;
  }
}
