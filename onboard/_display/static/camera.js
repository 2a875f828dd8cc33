// Looks straight down on the ground: the strip view with the track up, the map with north up.

import { bearing, cross, dot, length, minus, onGround, step, unit, vertical } from "./earth.js";
import { clamp } from "./paint.js";

// The newest line stays this far down the view, since movers are found ahead of it.
const HEAD_SHARE = 0.16;
const MARGIN = 28;
const LEAST_METRES = 1e-4;

export class Camera {
  constructor(northUp) {
    this.northUp = northUp;
    this.width = this.height = 1;
    this.reset();
  }

  reset() {
    this.at = null;
    this.metres = 1; // per CSS pixel
    this.fit();
  }

  fit() {
    this.following = this.fitting = true;
    this.dragged = false;
    this.aside = 0; // metres right of the strip's middle, while following
  }

  look(at, ahead = this.up) {
    this.at = at;
    this.right = unit(cross(this.northUp ? bearing(at, 0) : ahead, vertical(at)));
    this.up = cross(vertical(at), this.right);
  }

  /** A vector on the ground, in pixels right and down. */
  span(vector) {
    return [dot(vector, this.right) / this.metres, -dot(vector, this.up) / this.metres];
  }

  toScreen(point) {
    const [x, y] = this.span(minus(point, this.at));
    return [this.width / 2 + x, this.height / 2 + y];
  }

  toGround(x, y) {
    const beside = step(this.at, this.right, (x - this.width / 2) * this.metres);
    return onGround(step(beside, this.up, (this.height / 2 - y) * this.metres));
  }

  pan(dx, dy) {
    if (!this.at) return;
    this.following = this.fitting = false;
    this.dragged = true;
    this.look(this.toGround(this.width / 2 - dx, this.height / 2 - dy));
  }

  /** Zoom about a point of the screen. While following, only its distance across the strip is kept. */
  zoom(factor, x = this.width / 2, y = this.height / 2) {
    if (!this.at) return;
    const before = this.metres;
    this.fitting = false;
    this.metres = clamp(before / factor, LEAST_METRES, 10_000);
    const [dx, dy] = [x - this.width / 2, y - this.height / 2].map((d) => d * (before / this.metres - 1));
    this.aside += dx * this.metres;
    this.look(this.toGround(this.width / 2 + dx, this.height / 2 + dy));
  }

  /** Bring a line of a tile to the top of the view, gliding by `share`. Returns whether it has arrived. */
  showLine(tile, line, share = 1) {
    if (this.fitting) this.metres = (tile.pixels * length(tile.across)) / Math.max(this.width - 2 * MARGIN, 100);
    const middle = tile.place(tile.pixels / 2, line);
    const ahead = unit(tile.along);
    const beside = step(middle, cross(ahead, vertical(middle)), this.aside);
    const target = step(beside, ahead, (HEAD_SHARE - 0.5) * this.height * this.metres);
    const miss = this.at ? length(minus(target, this.at)) / this.metres : 0;
    const glide = share < 1 && miss > 0.5 && miss < this.height / 4;
    this.look(glide ? step(this.at, minus(target, this.at), share) : target, ahead);
    return !glide;
  }

  /** Stop with a point halfway up the view, and if `exactly` also halfway across. */
  centreOn(point, exactly) {
    this.following = false;
    this.look(exactly ? point : step(this.at, this.up, dot(minus(point, this.at), this.up)));
  }

  /** Hold all of some points in view, at no fewer than `least` metres in a pixel. */
  showAll(points, least) {
    this.look(points[0]);
    const spans = points.map((point) => this.span(minus(point, this.at)));
    const [[left, right], [top, bottom]] = [0, 1].map((axis) => {
      const values = Float64Array.from(spans, (span) => span[axis]).sort();
      return [values[0], values.at(-1)];
    });
    this.look(this.toGround((this.width + left + right) / 2, (this.height + top + bottom) / 2));
    const needed = Math.max((right - left) / this.width, (bottom - top) / this.height) * this.metres;
    this.metres = Math.max(needed * 1.25, least);
  }
}
