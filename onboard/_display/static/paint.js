// What the views share: colours, number formats, and canvases at the screen's own resolution.

export const DEEP = "#0a0e13";
export const RULE = "#253040";
export const TEXT = "#dfe6ee";
export const DIM = "#94a3b4";
export const BLUE = "#6cb8f0";
export const ORANGE = "#f0a040";
export const CAUTION = "#ffc247";
export const FAULT = "#ff7b72";
export const EVENT_TONES = { alert: CAUTION, gap: FAULT, coasting: CAUTION, "beam assumed": DIM };
export const BACKING = "#0a0e13e0";
export const FONT = "12px Inter, system-ui, sans-serif";

export const element = (id) => document.getElementById(id);
export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

/** A new element. Strings among its children stay text. */
export function make(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export function say(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

export function fixed(value, digits, unit = "") {
  return Number.isFinite(value) ? value.toFixed(digits).replace(/^-(?=[0.]*$)/, "").replace("-", "−") + unit : "–";
}

export const signed = (value, digits, unit) => (value > 0 ? "+" : "") + fixed(value, digits, unit);
export const clock = (seconds) => new Date(seconds * 1000).toISOString().slice(11, 19);

/** A length in the unit that suits it. */
export function distance(metres) {
  return metres >= 1000 ? fixed(metres / 1000, 2, " km") : fixed(metres, Number(metres < 100), " m");
}

/** The largest of 1, 2 or 5 times a power of ten that is no more than a value. */
export function roundDown(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * ([5, 2].find((factor) => factor * decade <= value) ?? 1);
}

/** A cleared context that counts in CSS pixels. */
export function begin(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const ratio = devicePixelRatio;
  const size = [Math.round(width * ratio), Math.round(height * ratio)];
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  const pen = canvas.getContext("2d");
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, { font: FONT, textBaseline: "middle", lineJoin: "round" });
  return { pen, width, height };
}

/** A line through points, broken wherever one is not finite. The path stays, for filling. */
export function stroke(pen, points, colour, width = 1, dashes = []) {
  pen.beginPath();
  let down = false;
  for (const [x, y] of points) {
    const sound = Number.isFinite(x + y);
    if (sound) pen[down ? "lineTo" : "moveTo"](x, y);
    down = sound;
  }
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.setLineDash(dashes);
  pen.stroke();
  pen.setLineDash([]);
}

export function write(pen, text, x, y, colour = DIM, align = "left") {
  Object.assign(pen, { fillStyle: colour, textAlign: align });
  pen.fillText(text, x, y);
}

/** Text on a dark plate, legible over any image. */
export function label(pen, text, x, y, colour = TEXT) {
  plate(pen, x, y - 9, pen.measureText(text).width + 8, 18);
  write(pen, text, x + 4, y + 1, colour);
}

export function plate(pen, x, y, width, height) {
  pen.fillStyle = BACKING;
  pen.beginPath();
  pen.roundRect(x, y, width, height, 4);
  pen.fill();
}

/** A function that asks for one call of `draw`, at most `perSecond` times a second. */
export function paced(draw, perSecond) {
  let [waiting, last] = [false, 0];
  const run = () => {
    [waiting, last] = [false, performance.now()];
    draw();
  };
  return () => {
    if (waiting) return;
    waiting = true;
    setTimeout(() => requestAnimationFrame(run), last + 1000 / perSecond - performance.now());
  };
}

export const compass = (degrees) => `${String(((Math.round(degrees) % 360) + 360) % 360).padStart(3, "0")}°`;
