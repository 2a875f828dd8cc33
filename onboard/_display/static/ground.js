// The strip and map views, and their controls.

import { Camera } from "./camera.js";
import * as chart from "./chart.js";
import { dot, fromDegrees, length, minus, step } from "./earth.js";
import { Measurement, placeText } from "./measurement.js";
import { DOUBT, Movers, motionText } from "./movers.js";
import { begin, clock, element, fixed, paced, say } from "./paint.js";
import { Strips } from "./strips.js";
import { Tile } from "./tiles.js";

const GLIDE = matchMedia("(prefers-reduced-motion: reduce)").matches ? 1 : 0.3;
const ZOOM_STEP = 1.5;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1], PageUp: [0, 8], PageDown: [0, -8] };
const REACH = { mouse: 10, touch: 20 }; // in pixels of the screen, within which a click finds a bright point
const SAME_PASS_S = 300; // a finished run's Strip view leaves out the marks of other passes over the same ground

/** Where an event lies on a strip's edge: a gap's middle, or the start of anything else. */
const edgeOf = (event) => event?.edge && step(event.edge[0], minus(event.edge[1], event.edge[0]), event.kind === "gap" ? 0.5 : 0);

export class Ground {
  /** `onPick` is called with the report of a track that the user picks in the list. */
  constructor(onPick) {
    this.canvas = element("view");
    this.cameras = { strip: new Camera(false), map: new Camera(true) };
    this.camera = this.cameras.strip;
    this.redraw = paced(() => this.draw(), 25);
    this.movers = new Movers((report) => {
      if (report) onPick(report);
      this.redraw();
    });
    this.measurement = new Measurement(this.redraw);
    this.clear();
    this.listenToPointer();
    this.listenToTools();
    new ResizeObserver(this.redraw).observe(this.canvas);
    setInterval(() => this.picture.adjustLevels() && this.redraw(), 2000);
  }

  clear() {
    this.picture?.release();
    this.picture = new Strips();
    this.movers.clear();
    this.measurement.clear();
    Object.values(this.cameras).forEach((camera) => camera.reset());
    this.setMap({ path: [], outlines: [] });
    this.events = [];
    this.platform = this.cursor = this.noImage = this.atS = this.gone = null;
    this.calibrated = this.finished = false;
    this.redraw();
  }

  /** Show a finished run's picture in place of the lines that come. */
  open(picture, calibrated, noImage) {
    this.picture.release();
    Object.assign(this, { picture, calibrated, noImage, finished: true });
    this.movers.most = Infinity;
  }

  /** A fixed area has no direction of travel, so its first view is north up too. */
  setMap(map) {
    this.map = map;
    this.cameras.strip.northUp = map.area === true;
    say("first-view", map.area ? "Area" : "Strip");
  }

  show(view) {
    const [changed, report] = [this.camera !== this.cameras[view], this.movers.tracks.get(this.movers.selected)];
    this.camera = this.cameras[view];
    if (changed) this.cursor = null;
    if (changed && report) this.centre(report.place, true);
    this.redraw();
  }

  /** Stop at a point; with `lazily`, only if it is not in view already. */
  centre(point, lazily = false) {
    const { camera } = this;
    if (this.canvas.clientWidth) Object.assign(camera, { width: this.canvas.clientWidth, height: this.canvas.clientHeight });
    this.aim(1);
    const [x, y] = camera.at ? camera.toScreen(point) : [];
    if (lazily && Math.abs(x / camera.width - 0.5) < 0.45 && Math.abs(y / camera.height - 0.5) < 0.35) return;
    if (!camera.at && !camera.northUp) return;
    camera.following = camera.dragged = false;
    camera.look(point);
    this.cursor = null; // it was over other ground
  }

  /** Show a time, at which the beam was at `head`. An `item` goes to the middle; a `dragged` view stays as it is. */
  goTo(atS, head, { item, dragged }) {
    const { strip } = this.cameras;
    const tile = head && new Tile(head);
    if (this.finished) [this.picture.head, this.atS, this.movers.atS] = [tile, atS, atS];
    this.movers.relist();
    this.redraw();
    if (dragged) return;
    this.measurement.problem = null; // it was about other ground
    this.gone = head?.gone;
    if (tile && !strip.northUp) {
      this.turnBack(strip, tile);
      Object.assign(strip, { following: this.finished, dragged: false, width: this.camera.width, height: this.camera.height });
      strip.showLine(tile, tile.top);
    }
    const middle = item?.place ?? (tile && step(edgeOf(item) ?? tile.corner, tile.across, tile.pixels / 2));
    if (item && middle) {
      if (tile && !strip.northUp) strip.centreOn(middle, item.place !== undefined);
      if (this.camera.northUp || !tile) this.centre(middle);
      this.cursor = null;
    } else if (middle && this.camera.northUp && !this.camera.fitting) this.centre(middle);
  }

  /** Keep a camera's distance from the middle of a strip that it is to follow again, unless it has left that. */
  turnBack(camera, tile) {
    if (!camera.at || camera.fitting || camera.northUp || camera.following) return;
    camera.aside = dot(minus(camera.at, tile.place(tile.pixels / 2, tile.top)), camera.right);
    if (Math.abs(camera.aside) > (tile.pixels * length(tile.across)) / 2) camera.aside = 0;
  }

  follow() {
    if (this.picture.head) this.turnBack(this.camera, this.picture.head);
    this.camera.following = true;
    this.redraw();
  }

  pause() {
    if (this.camera.following) this.camera.following = false;
    else this.follow();
  }

  /** Returns whether the key meant something. */
  press(key) {
    const { camera } = this;
    const zoom = { "+": ZOOM_STEP, "=": ZOOM_STEP, "-": 1 / ZOOM_STEP }[key];
    if (key in ARROWS) {
      camera.pan(...ARROWS[key].map((way) => 60 * way));
      this.cursor = "middle";
    } else if (zoom) camera.zoom(zoom);
    else if (key === "0" || key === "Home") camera.fit();
    else if (key === "Enter" && camera.at) this.measure([camera.width / 2, camera.height / 2], 30);
    else if (key === "Escape") {
      this.movers.select(null);
      this.measurement.clear();
    } else return false;
    this.redraw();
    return true;
  }

  /** The time by which the server picks the strips for this view. The Map shows them all, as image.tif does. */
  get shownS() {
    return this.camera.northUp ? null : this.atS;
  }

  isNear(fromS, toS = fromS) {
    return this.shownS === null || (fromS - SAME_PASS_S < this.atS && this.atS < toS + SAME_PASS_S);
  }

  /** Those of the movers that this view marks. */
  get reports() {
    return [...this.movers.tracks.values()].filter((report) => this.isNear(report.at_s));
  }

  measure(at, reach) {
    const { camera, picture: { channel } } = this;
    const question = { point: camera.toGround(...at), radius_m: reach * camera.metres, channel, at_s: this.shownS };
    if (channel) this.measurement.measure(question, { quantity: this.quantity, local: this.map.local, left: at[0] > camera.width / 2 });
  }

  get quantity() {
    return this.calibrated ? "σ⁰" : "power";
  }

  /** Returns whether the camera is at rest. */
  aim(glide) {
    const { camera, picture: { head }, platform, map } = this;
    if (!camera.following) return true;
    if (!camera.northUp) return !head || camera.showLine(head, head.top + head.filled, glide);
    const now = platform ? [[platform.lat_deg, platform.lon_deg], ...platform.footprint].map((p) => fromDegrees(...p)) : [];
    const all = [...(this.finished ? [] : now), ...map.path, ...map.outlines.flat()];
    const points = camera === this.cameras.strip ? map.outlines.flat() : all;
    if (points.length && camera.fitting) camera.showAll(points, map.outlines.length ? 1e-4 : 0.1);
    else if (points.length && !this.finished && !map.area) camera.look(points[0]);
    return true;
  }

  draw() {
    if (!this.canvas.clientWidth) return;
    const { pen, width, height } = begin(this.canvas);
    const { camera, picture, map } = this;
    Object.assign(camera, { width, height });
    const resting = this.aim(GLIDE);
    if (camera.at) picture.view(camera, this.shownS);
    this.updateTools();
    if (!camera.at) return;
    if (camera.northUp) chart.drawOutlines(pen, camera, map.outlines);
    if (chart.drawImage(pen, camera, picture) || !resting) this.redraw();
    if (camera.northUp) chart.drawPath(pen, camera, map.path);
    else chart.drawFlags(pen, camera, this.events.filter((event) => event.edge && this.isNear(event.from_s, event.to_s)));
    if (this.platform) chart.drawAircraft(pen, camera, this.platform, camera.northUp);
    chart.drawTracks(pen, camera, this.reports, this.movers.selected);
    chart.drawMovers(pen, camera, this.reports, this.movers.selected);
    if (this.measurement.place) chart.drawBrackets(pen, ...camera.toScreen(this.measurement.place), 12);
    if (this.cursor === "middle") chart.drawBrackets(pen, width / 2, height / 2, 7);
    chart.drawScale(pen, camera);
  }

  /** Why the view has nothing to show, if it has not. */
  get emptiness() {
    const { camera, picture } = this;
    if (this.finished && !picture.channel && !(camera.northUp && camera.at)) return `No image${this.noImage ? `: ${this.noImage}` : ""}`;
    if (!camera.at) return this.finished ? "" : camera.northUp ? "No position yet" : "No image lines yet";
    const gone = this.gone && !camera.following && !camera.dragged;
    return gone ? "The lines of that time are no longer on this page. The finished run has them all." : "";
  }

  updateTools() {
    const { picture } = this;
    say("empty", this.emptiness);
    element("empty").hidden = !this.emptiness;
    this.canvas.setAttribute("aria-busy", picture.loading === true);
    element("auto").checked = picture.automatic;
    for (const [id, value] of [["black", picture.blackDb], ["white", picture.whiteDb]]) {
      if (document.activeElement !== element(id)) element(id).value = value;
    }
    const choice = element("channel");
    if ([...choice.options].map(({ text }) => text).join() !== picture.channels.join()) {
      choice.replaceChildren(...picture.channels.map((name) => new Option(name)));
    }
    choice.hidden = picture.channels.length < 2;
    const texts = { readout: this.readout(), chosen: this.chosenTrack(), unmeasured: this.measurement.problem };
    for (const [id, text] of Object.entries(texts)) {
      element(id).hidden = !text;
      say(id, text ?? "");
    }
  }

  readout() {
    const { camera } = this;
    if (!this.cursor || !camera.at) return null;
    const point = camera.toGround(...(this.cursor === "middle" ? [camera.width / 2, camera.height / 2] : this.cursor));
    const found = this.picture.levelAt(point);
    const level = found ? `${found.step > 1 ? "mean " : ""}${this.quantity} ${fixed(found.decibels, 1, " dB")}` : "no data";
    return `${placeText(point, this.map.local, camera.metres < 0.1)}    ${level}`;
  }

  chosenTrack() {
    const report = this.movers.tracks.get(this.movers.selected);
    if (!report) return null;
    const facts = [placeText(report.place, this.map.local), motionText(report), report.coasting && DOUBT];
    return `Track ${report.track} at ${clock(report.t_s)}:    ${facts.filter(Boolean).join(", ")}`;
  }

  listenToTools() {
    const on = (id, type, action) => element(id).addEventListener(type, ({ target }) => {
      action(target);
      this.redraw();
    });
    on("zoom-in", "click", () => this.camera.zoom(ZOOM_STEP));
    on("zoom-out", "click", () => this.camera.zoom(1 / ZOOM_STEP));
    on("fit", "click", () => this.camera.fit());
    on("channel", "change", (choice) => {
      this.picture.channel = choice.value;
      this.picture.adjustLevels(true);
    });
    on("auto", "change", (box) => {
      this.picture.automatic = box.checked;
      this.picture.adjustLevels(true);
    });
    for (const id of ["black", "white"]) {
      on(id, "change", ({ valueAsNumber: decibels }) => {
        if (!Number.isFinite(decibels)) return;
        const { picture } = this;
        picture.automatic = false;
        if (id === "black") picture.setLevels(decibels, Math.max(picture.whiteDb, decibels + 1));
        else picture.setLevels(Math.min(picture.blackDb, decibels - 1), decibels);
      });
    }
  }

  /** One pointer drags, picks a mover or measures a point; two pinch. */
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
    on("pointerup", ({ pointerId, pointerType, button }, at) => {
      held.delete(pointerId);
      if (dragging || button || !this.camera.at) return;
      const miss = (report) => apart(this.camera.toScreen(report.place), at);
      const [nearest] = this.reports.filter((r) => miss(r) < 20).sort((a, b) => miss(a) - miss(b));
      this.movers.select(nearest?.track ?? null);
      this.measurement.clear();
      if (nearest && pointerType !== "mouse") this.cursor = null; // the track's own place is shown instead
      if (!nearest) this.measure(at, REACH[pointerType] ?? REACH.mouse);
    });
    on("pointercancel", ({ pointerId }) => held.delete(pointerId));
    on("pointerleave", ({ pointerType }) => pointerType === "mouse" && (this.cursor = null));
    on("wheel", (event, at) => {
      event.preventDefault();
      this.camera.zoom(Math.exp((-event.deltaY * (event.deltaMode ? 30 : 1)) / 400), ...at);
    });
  }
}
