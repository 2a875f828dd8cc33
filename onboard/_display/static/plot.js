// A pair of axes on a canvas.

import { DIM, RULE, begin, element, fixed, roundDown, stroke, write } from "./paint.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [52, 16, 22, 40];

/** Values and their labels: about `most`, and two at least, without which an axis has no scale. */
export function ticks([low, high], most) {
  const step = roundDown(Math.min(((high - low) / most) * 2.4, (high - low) / 2.05));
  const digits = Math.min(Math.max(-Math.floor(Math.log10(step)), 0), 20);
  const first = Math.ceil(low / step);
  const count = Math.min(Math.floor(high / step) - first + 1, 40) || 0;
  return Array.from({ length: count }, (_, i) => [(first + i) * step, fixed((first + i) * step, digits)]);
}

/** The span of some numbers with a margin, at least `least` wide. */
export function extent(values, least) {
  const finite = values.filter(Number.isFinite);
  const [low, high] = finite.length ? [Math.min(...finite), Math.max(...finite)] : [0, 0];
  const half = Math.max((high - low) * 0.58, least / 2);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

/** Draw the axes, then call `content` with what it needs to draw inside them. */
export function plot(id, { x: xSpan, y: ySpan, xTitle, yTitle, key = {} }, content) {
  const { pen, width, height } = begin(element(id));
  const [across, down] = [width - LEFT - RIGHT, height - TOP - BOTTOM];
  const x = (value) => LEFT + ((value - xSpan[0]) / (xSpan[1] - xSpan[0])) * across;
  const y = (value) => TOP + ((ySpan[1] - value) / (ySpan[1] - ySpan[0])) * down;
  for (const [value, text] of ticks(xSpan, Math.max(across / 55, 2))) {
    stroke(pen, [[x(value), TOP], [x(value), TOP + down + 4]], RULE);
    write(pen, text, x(value), TOP + down + 13, DIM, "center");
  }
  for (const [value, text] of ticks(ySpan, Math.max(down / 30, 2))) {
    stroke(pen, [[LEFT - 4, y(value)], [LEFT + across, y(value)]], RULE);
    write(pen, text, LEFT - 7, y(value), DIM, "right");
  }
  write(pen, xTitle, LEFT + across, height - 11, DIM, "right");
  write(pen, yTitle, 11, 7);
  let right = LEFT + across;
  for (const [name, colour] of Object.entries(key).reverse()) {
    write(pen, name, right, 7, colour, "right");
    right -= pen.measureText(name).width + 12;
  }
  pen.save();
  pen.beginPath();
  pen.rect(LEFT, TOP, across, down);
  pen.clip();
  content({ pen, x, y });
  pen.restore();
}

export function blank(id, text) {
  const { pen, width, height } = begin(element(id));
  const lines = pen.measureText(text).width < width - 20 ? [text] : text.match(/.{1,32}(\s|$)|\S+/g);
  lines.forEach((line, i) => write(pen, line.trim(), width / 2, height / 2 + 18 * (i - (lines.length - 1) / 2), DIM, "center"));
}
