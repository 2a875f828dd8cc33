// The image of a running flight: its recent lines, over the preview of an area that is filling in.

import { Picture, Tile } from "./tiles.js";

const MOST_PIXELS = 16e6;
const MOST_TILES = 1000;
const GONE_S = 2;

export class Strips extends Picture {
  size = 0;
  previews = new Map(); // by channel

  add(message, codes) {
    const key = `${message.strip} ${message.channel} ${message.tile.top}`;
    if (!this.tiles.has(key)) this.open(key, message);
    const { head } = this;
    const tile = this.tiles.get(key);
    const row = message.line - tile.top;
    if (message.pixels !== tile.pixels || row + message.lines <= tile.filled) return;
    const newer = !head || tile.strip > head.strip || (tile.strip === head.strip && tile.top > head.top);
    if (newer && message.channel === this.channels[0]) this.head = tile;
    tile.codes.set(codes, row * tile.pixels);
    tile.filled = row + message.lines;
    (tile.times ??= []).push([message.at_s, message.line + message.lines]);
    if (!this.levelled) this.adjustLevels();
  }

  addPreview(message, codes) {
    this.meet(message.channel);
    this.previews.get(message.channel)?.release();
    this.previews.set(message.channel, new Tile(message, codes));
    this.adjustLevels();
  }

  meet(channel) {
    if (!this.channels.includes(channel)) this.channels.push(channel);
    this.channel ??= channel;
  }

  open(key, message) {
    const tile = new Tile(message);
    this.meet(tile.channel);
    for (const [oldKey, old] of this.tiles) {
      if (this.size + tile.codes.length <= MOST_PIXELS && this.tiles.size < MOST_TILES) break;
      old.release();
      this.size -= old.codes.length;
      this.tiles.delete(oldKey);
    }
    this.tiles.set(key, tile);
    this.size += tile.codes.length;
  }

  /** A tile that begins where the beam was at a time, as near as the lines held allow; `gone` if they are all later. */
  headAt(atS) {
    const marks = this.shown.flatMap((tile) => (tile.times ?? []).map(([timeS, line]) => ({ tile, line, miss: timeS - atS })));
    if (!marks.length) return null;
    const { tile, line } = marks.reduce((best, mark) => (Math.abs(mark.miss) <= Math.abs(best.miss) ? mark : best));
    const axes = { corner: tile.place(0, line), across: tile.across, along: tile.along };
    return { pixels: tile.pixels, tile: { ...axes, top: line, height: 1 }, gone: marks[0].miss > GONE_S };
  }

  get shown() {
    return [...this.previews.values(), ...this.tiles.values()].filter((tile) => tile.channel === this.channel);
  }

  get recent() {
    return this.previews.has(this.channel) ? [this.previews.get(this.channel)] : this.shown.slice(-6);
  }
}
