// Power comes as 16-bit codes: hundredths of a decibel from −300 dB, and 0 for no data.

import { clamp } from "./paint.js";

export const toDecibels = (code) => code / 100 - 300;

/** Decibels at some shares of the sorted codes, from a sample of them; null if there are none. */
export function quantiles(arrays, shares) {
  const stride = Math.floor(arrays.reduce((sum, codes) => sum + codes.length, 0) / 20000) | 1;
  const sample = [];
  for (const codes of arrays) {
    for (let i = 0; i < codes.length; i += stride) if (codes[i] > 1) sample.push(codes[i]);
  }
  const sorted = Uint16Array.from(sample).sort();
  return sorted.length ? shares.map((share) => toDecibels(sorted[Math.floor(share * (sorted.length - 1))])) : null;
}

/** An RGBA word for every code, from black to white. No data is transparent. */
export function greys(blackDb, whiteDb) {
  const table = new Uint32Array(65536);
  for (let code = 1; code < table.length; code++) {
    const grey = Math.round(255 * clamp((toDecibels(code) - blackDb) / (whiteDb - blackDb), 0, 1));
    table[code] = 0xff000000 | (grey * 0x010101);
  }
  return table;
}

/** Paint rows of codes, each as wide as the canvas, from row `top` down. */
export function shade(canvas, codes, table, top = 0) {
  const image = new ImageData(canvas.width, codes.length / canvas.width);
  const words = new Uint32Array(image.data.buffer);
  for (let i = 0; i < codes.length; i++) words[i] = table[codes[i]];
  canvas.getContext("2d").putImageData(image, 0, top);
}
