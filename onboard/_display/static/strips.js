// The recent image lines, in tiles that each know their place on the Earth.

import { dot, minus, step } from "./earth.js";
import { greys, quantiles, shade, toDecibels } from "./levels.js";
import { clamp } from "./paint.js";

const MOST_PIXELS = 16e6;
const MOST_TILES = 1000;
const MOST_MARKS = 200;

class Tile {
  constructor({ tile, pixels, channel, strip }) {
    Object.assign(this, tile, { pixels, channel, strip });
    this.codes = new Uint16Array(pixels * this.height);
    this.filled = 0;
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
  }
}

export class Strips {
  constructor() {
    this.tiles = new Map();
    this.automatic = true;
    this.setLevels(-30, 0);
    this.clear();
  }

  clear() {
    this.tiles.forEach((tile) => tile.release());
    this.tiles.clear();
    this.size = 0;
    this.channels = [];
    this.channel = null;
    this.head = null; // the newest strip's newest tile
    this.marks = []; // stretches of a strip's edge, flagged "gap" or "coasting"
    this.levelled = false;
  }

  add(message, codes) {
    const key = `${message.strip} ${message.channel} ${message.tile.top}`;
    if (!this.tiles.has(key)) this.open(key, message);
    const tile = this.tiles.get(key);
    const row = message.line - tile.top;
    if (message.pixels !== tile.pixels || row + message.lines <= tile.filled) return;
    if (message.channel === this.channels[0]) this.follow(tile, message);
    tile.codes.set(codes, row * tile.pixels);
    tile.filled = row + message.lines;
    if (!this.levelled) this.adjustLevels();
  }

  open(key, message) {
    const tile = new Tile(message);
    if (!this.channels.includes(tile.channel)) this.channels.push(tile.channel);
    this.channel ??= tile.channel;
    for (const [oldKey, old] of this.tiles) {
      if (this.size + tile.codes.length <= MOST_PIXELS && this.tiles.size < MOST_TILES) break;
      old.release();
      this.size -= old.codes.length;
      this.tiles.delete(oldKey);
    }
    this.tiles.set(key, tile);
    this.size += tile.codes.length;
  }

  follow(tile, { line, lines, flags }) {
    const { head } = this;
    if (head?.strip === tile.strip && line > head.top + head.filled) this.mark("gap", tile, head.top + head.filled, line);
    const flag = ["gap", "coasting"].find((name) => flags.includes(name));
    if (flag) this.mark(flag, tile, line, line + lines);
    if (!head || tile.strip > head.strip || (tile.strip === head.strip && tile.top > head.top)) this.head = tile;
  }

  mark(name, tile, first, end) {
    const last = this.marks.at(-1);
    const to = tile.place(0, end);
    if (last?.name === name && last.strip === tile.strip && last.end === first) Object.assign(last, { end, to });
    else this.marks.push({ name, strip: tile.strip, end, from: tile.place(0, first), to });
    if (this.marks.length > MOST_MARKS) this.marks.shift();
  }

  /** The chosen channel's tiles, oldest first. */
  get shown() {
    return [...this.tiles.values()].filter((tile) => tile.channel === this.channel);
  }

  /** Decibels at a point, from the newest tile that saw it, or null. */
  decibelsAt(point) {
    const code = this.shown.findLast((tile) => tile.codeAt(point))?.codeAt(point);
    return code ? toDecibels(code) : null;
  }

  setLevels(blackDb, whiteDb) {
    Object.assign(this, { blackDb, whiteDb, table: greys(blackDb, whiteDb) });
  }

  /** Follow the recent lines, but only when they have changed by enough to be worth a flicker. */
  adjustLevels(force = false) {
    if (!this.automatic) return;
    const recent = this.shown.slice(-6).map((tile) => tile.codes.subarray(0, tile.filled * tile.pixels));
    const found = quantiles(recent, [0.01, 0.5, 0.995]);
    if (!found) return;
    const [dark, middle, bright] = found;
    const black = clamp(dark, middle - 15, middle - 9);
    const white = clamp(bright, middle + 15, middle + 22);
    if (force || !this.levelled || Math.max(Math.abs(black - this.blackDb), Math.abs(white - this.whiteDb)) > 2) {
      this.setLevels(Math.round(black), Math.round(white));
    }
    this.levelled = true;
  }
}
