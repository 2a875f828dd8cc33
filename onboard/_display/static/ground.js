// The strip and map views, and their controls.

import { Camera } from "./camera.js";
import * as chart from "./chart.js";
import { dot, fromDegrees, minus, toDegrees } from "./earth.js";
import { Movers } from "./movers.js";
import { begin, element, fixed, paced, say } from "./paint.js";
import { Strips } from "./strips.js";

const GLIDE = matchMedia("(prefers-reduced-motion: reduce)").matches ? 1 : 0.3;
const ZOOM_STEP = 1.5;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1], PageUp: [0, 8], PageDown: [0, -8] };

export class Ground {
  constructor() {
    this.canvas = element("view");
    this.cameras = { strip: new Camera(false), map: new Camera(true) };
    this.camera = this.cameras.strip;
    this.strips = new Strips();
    this.movers = new Movers((report) => this.centre(report));
    this.redraw = paced(() => this.draw(), 25);
    this.cursor = null;
    this.calibrated = false;
    this.clear();
    this.listenToPointer();
    this.listenToTools();
    new ResizeObserver(this.redraw).observe(this.canvas);
    setInterval(() => this.strips.adjustLevels(), 2000);
  }

  clear() {
    this.strips.clear();
    this.movers.clear();
    Object.values(this.cameras).forEach((camera) => camera.reset());
    this.map = { path: [], outlines: [] };
    this.platform = null;
    this.redraw();
  }

  show(view) {
    this.camera = this.cameras[view];
    this.redraw();
  }

  centre(report) {
    if (report && this.camera.at) {
      this.camera.following = this.camera.fitting = false;
      this.camera.look(report.place);
    }
    this.redraw();
  }

  pause() {
    const { camera, strips: { head } } = this;
    camera.following = !camera.following;
    if (camera.following && head && camera.at && !camera.fitting && !camera.northUp) {
      camera.aside = dot(minus(camera.at, head.place(head.pixels / 2, head.top)), camera.right);
      if (Math.abs(camera.aside) > (head.pixels * Math.hypot(...head.across)) / 2) camera.aside = 0;
    }
  }

  /** Go to a share of the way from the oldest line kept to the newest. */
  scrollBack(share) {
    const tiles = this.strips.shown;
    const index = Math.min(Math.floor(share * tiles.length), tiles.length - 1);
    const tile = tiles[index];
    this.camera.following = share === 1;
    if (tile) this.camera.showLine(tile, tile.top + (share * tiles.length - index) * tile.filled);
  }

  /** Returns whether the key meant something. */
  press(key) {
    const { camera } = this;
    const zoom = { "+": ZOOM_STEP, "=": ZOOM_STEP, "-": 1 / ZOOM_STEP }[key];
    if (key in ARROWS) {
      camera.pan(...ARROWS[key].map((way) => 60 * way));
      this.cursor = "middle";
    } else if (zoom) camera.zoom(zoom);
    else if (key === " ") this.pause();
    else if (key === "0" || key === "Home") camera.fit();
    else if (key === "Escape") this.movers.select(null);
    else return false;
    this.redraw();
    return true;
  }

  /** Returns whether the camera is at rest. */
  aim() {
    const { camera, strips: { head }, platform, map } = this;
    if (!camera.following) return true;
    if (!camera.northUp) return !head || camera.showLine(head, head.top + head.filled, GLIDE);
    const now = platform ? [[platform.lat_deg, platform.lon_deg], ...platform.footprint].map((p) => fromDegrees(...p)) : [];
    const points = [...now, ...map.path, ...map.outlines.flat()];
    if (points.length && camera.fitting) camera.showAll(points);
    else if (points.length) camera.look(points[0]);
    return true;
  }

  draw() {
    if (!this.canvas.clientWidth) return;
    const { pen, width, height } = begin(this.canvas);
    const { camera, strips } = this;
    Object.assign(camera, { width, height });
    const resting = this.aim();
    this.updateTools();
    if (!camera.at) return;
    if (camera.northUp) chart.drawOutlines(pen, camera, this.map.outlines);
    if (chart.drawImage(pen, camera, strips) || !resting) this.redraw();
    if (!camera.northUp) chart.drawFlags(pen, camera, strips.marks);
    if (this.platform) chart.drawAircraft(pen, camera, this.platform, camera.northUp ? this.map.path : null);
    chart.drawMovers(pen, camera, this.movers);
    if (this.cursor === "middle") chart.drawBrackets(pen, width / 2, height / 2, 7);
    chart.drawScale(pen, camera);
  }

  updateTools() {
    const { camera, strips } = this;
    element("empty").hidden = Boolean(camera.at);
    say("empty", camera.northUp ? "No position yet" : "No image lines yet");
    say("pause", camera.following ? "Pause" : "Resume");
    element("pause").classList.toggle("paused", !camera.following);
    element("back").disabled = camera.northUp;
    if (camera.following) element("back").value = 1;
    element("auto").checked = strips.automatic;
    for (const [id, value] of [["black", strips.blackDb], ["white", strips.whiteDb]]) {
      if (document.activeElement !== element(id)) element(id).value = value;
    }
    const choice = element("channel");
    if (choice.length !== strips.channels.length) choice.replaceChildren(...strips.channels.map((name) => new Option(name)));
    choice.hidden = strips.channels.length < 2;
    element("readout").hidden = !(this.cursor && camera.at);
    if (!element("readout").hidden) say("readout", this.readout());
  }

  readout() {
    const { camera } = this;
    const point = camera.toGround(...(this.cursor === "middle" ? [camera.width / 2, camera.height / 2] : this.cursor));
    const place = toDegrees(point).map((angle, i) => `${Math.abs(angle).toFixed(6)}° ${["NS", "EW"][i][Number(angle < 0)]}`);
    const decibels = this.strips.decibelsAt(point);
    const level = decibels === null ? "no data" : `${this.calibrated ? "σ⁰" : "power"} ${fixed(decibels, 1, " dB")}`;
    return [...place, level].join("    ");
  }

  listenToTools() {
    const { strips } = this;
    const on = (id, type, action) => element(id).addEventListener(type, ({ target }) => {
      action(target);
      this.redraw();
    });
    on("pause", "click", () => this.pause());
    on("back", "input", (slider) => this.scrollBack(slider.valueAsNumber));
    on("zoom-in", "click", () => this.camera.zoom(ZOOM_STEP));
    on("zoom-out", "click", () => this.camera.zoom(1 / ZOOM_STEP));
    on("fit", "click", () => this.camera.fit());
    on("channel", "change", (choice) => {
      strips.channel = choice.value;
      strips.adjustLevels(true);
    });
    on("auto", "change", (box) => {
      strips.automatic = box.checked;
      strips.adjustLevels(true);
    });
    for (const id of ["black", "white"]) {
      on(id, "change", ({ valueAsNumber: decibels }) => {
        if (!Number.isFinite(decibels)) return;
        strips.automatic = false;
        if (id === "black") strips.setLevels(decibels, Math.max(strips.whiteDb, decibels + 1));
        else strips.setLevels(Math.min(strips.blackDb, decibels - 1), decibels);
      });
    }
  }

  /** One pointer drags or picks a mover; two pinch. */
  listenToPointer() {
    const held = new Map();
    let dragging = false;
    const on = (type, action) => this.canvas.addEventListener(type, (event) => {
      action(event, [event.offsetX, event.offsetY]);
      this.redraw();
    }, { passive: false });
    const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    on("pointerdown", ({ pointerId }, at) => {
      this.canvas.setPointerCapture(pointerId);
      held.set(pointerId, (this.cursor = at));
      dragging = held.size > 1;
    });
    on("pointermove", ({ pointerId }, at) => {
      const before = held.get(pointerId);
      this.cursor = at;
      if (!before || !(dragging ||= apart(at, before) > 4)) return;
      const other = [...held].find(([id]) => id !== pointerId)?.[1];
      if (other) this.camera.zoom((apart(at, other) + 1) / (apart(before, other) + 1), ...other);
      else this.camera.pan(at[0] - before[0], at[1] - before[1]);
      held.set(pointerId, at);
    });
    on("pointerup", ({ pointerId }, at) => {
      held.delete(pointerId);
      if (dragging || !this.camera.at) return;
      const miss = (report) => apart(this.camera.toScreen(report.place), at);
      const [nearest] = [...this.movers.tracks.values()].filter((r) => miss(r) < 20).sort((a, b) => miss(a) - miss(b));
      this.movers.select(nearest?.track ?? null);
    });
    on("pointercancel", ({ pointerId }) => held.delete(pointerId));
    on("pointerleave", ({ pointerType }) => pointerType === "mouse" && (this.cursor = null));
    on("wheel", (event, at) => {
      event.preventDefault();
      this.camera.zoom(Math.exp((-event.deltaY * (event.deltaMode ? 30 : 1)) / 400), ...at);
    });
  }
}
