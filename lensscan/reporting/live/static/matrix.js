// The odds of each pair on a canvas, with events in order of arrival. Each pair stands on both sides of the
// diagonal, so that one row holds all of an event's partners.
import { byId, whole } from "./progress.js";

const MARGIN = 92; // px for the names, at the left and at the bottom
const LINE = 10.3; // px that a name needs
const REACH = 5; // px within which the pointer takes a small dot
const FEWEST = 6; // events in view
const [GROUND, DIAGONAL, INK, MUTED, MARKED] = ["#eef0f3", "#fff", "#1b1f24", "#57606a", "rgba(0, 114, 178, 0.2)"];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const signed = (value, decimals) => value.toFixed(decimals).replace("Infinity", "∞").replace("-", "−");

export class Matrix {
  data = null;
  view = { x: 0, y: 0, span: 0 }; // in events
  chosen = []; // names
  marked = [];

  constructor(canvas, onChoice) {
    this.canvas = canvas;
    let grip = null;
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(clamp(-event.deltaY / 250, -0.7, 0.7)), event.offsetX - MARGIN, event.offsetY);
      this.hover(event);
    }, { passive: false });
    canvas.addEventListener("pointerdown", (event) => {
      grip = { x: event.offsetX, y: event.offsetY, view: { ...this.view }, moved: false };
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (grip && (grip.moved ||= Math.hypot(event.offsetX - grip.x, event.offsetY - grip.y) > 4)) {
        this.look(grip.view.x - (event.offsetX - grip.x) / this.cell, grip.view.y - (event.offsetY - grip.y) / this.cell, this.view.span);
      }
      this.hover(event);
    });
    canvas.addEventListener("pointerup", (event) => {
      const pair = grip && !grip.moved && this.pairAt(event);
      grip = null;
      if (pair) onChoice(pair.map((place) => this.data.names[place]));
    });
    canvas.addEventListener("pointerleave", () => (byId("tooltip").hidden = true));
    byId("zoom-in").onclick = () => this.zoom(2, ...this.focus());
    byId("zoom-out").onclick = () => this.zoom(0.5, ...this.focus());
    byId("zoom-all").onclick = () => this.look(0, 0, Infinity);
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  get side() { return this.canvas.clientWidth - MARGIN; }
  get cell() { return this.side / this.view.span; }
  get count() { return this.data?.names.length ?? 0; }
  get isInSight() { return this.count > 0 && this.side > 0; } // A hidden frame leaves no room beside the names.

  show(data) {
    const wasWhole = this.view.span >= this.count;
    this.data = { ...data, odds: data.odds.map(Number) };
    this.places = new Map(data.names.map((name, place) => [name, place]));
    this.pairs = new Map(data.first.map((first, index) => [this.key(first, data.second[index]), index]));
    this.look(this.view.x, this.view.y, wasWhole ? Infinity : this.view.span);
    const { lowest, highest, colours } = data.scale;
    const bar = document.createElement("i");
    bar.style.background = `linear-gradient(to right, ${colours.join()})`;
    const grey = data.cut ? `not among the ${whole(data.cut)} best` : "screened out, pending or without odds";
    byId("legend").replaceChildren(`log₁₀ odds ${signed(lowest, 1)}`, bar, `${signed(highest, 1)}; grey: ${grey}. Scroll to zoom, drag to move.`);
  }

  key(one, other) { return Math.min(one, other) * this.count + Math.max(one, other); }
  placesOf(names) { return names.map((name) => this.places?.get(name)).filter((place) => place !== undefined); }

  look(x, y, span) {
    span = clamp(span, Math.min(FEWEST, this.count), this.count);
    this.view = { x: clamp(x, 0, this.count - span), y: clamp(y, 0, this.count - span), span };
    this.draw();
  }

  // The chosen pair if it is in view, or else the middle, in px.
  focus() {
    const [column, row] = this.placesOf(this.chosen);
    const point = [(column + 0.5 - this.view.x) * this.cell, (row + 0.5 - this.view.y) * this.cell];
    return point.every((at) => at >= 0 && at <= this.side) ? point : [this.side / 2, this.side / 2];
  }

  zoom(factor, left, top) {
    if (!this.isInSight) return;
    const span = clamp(this.view.span / factor, Math.min(FEWEST, this.count), this.count);
    const shift = (this.view.span - span) / this.side;
    this.look(this.view.x + left * shift, this.view.y + top * shift, span);
  }

  // The earlier and the later event under the pointer. Among small cells, the best pair nearby is meant.
  pairAt({ offsetX, offsetY }) {
    if (!this.isInSight || offsetX < MARGIN || offsetX >= MARGIN + this.side || offsetY < 0 || offsetY >= this.side) return null;
    const [x, y] = [this.view.x + (offsetX - MARGIN) / this.cell, this.view.y + offsetY / this.cell];
    let pair = [Math.floor(x), Math.floor(y)];
    if (this.cell < REACH) {
      const { first, second } = this.data;
      const isNear = (column, row) => Math.hypot(column + 0.5 - x, row + 0.5 - y) * this.cell < REACH;
      const index = first.findIndex((one, at) => isNear(one, second[at]) || isNear(second[at], one));
      if (index >= 0) pair = [first[index], second[index]];
    }
    return pair[0] === pair[1] ? null : pair.sort((a, b) => a - b);
  }

  hover(event) {
    const [pair, tooltip] = [this.pairAt(event), byId("tooltip")];
    tooltip.hidden = !pair;
    if (!pair) return;
    const { names, gps, odds, cut } = this.data;
    const index = this.pairs.get(this.key(...pair));
    const days = (gps[pair[1]] - gps[pair[0]]) / 86400;
    const value = index !== undefined ? `log₁₀ odds ${signed(odds[index], 2)}` : cut ? "not among the best" : "screened out, pending or without odds";
    tooltip.textContent = `${names[pair[0]]}\n${names[pair[1]]}\n${Number(days.toPrecision(3))} days apart, ${value}`;
    tooltip.style.left = `${Math.min(event.clientX + 14, document.documentElement.clientWidth - tooltip.offsetWidth - 6)}px`;
    tooltip.style.top = `${event.clientY + 16}px`;
  }

  draw() {
    if (!this.isInSight) return;
    const { canvas, side, cell, view } = this;
    canvas.width = canvas.height = Math.round(canvas.clientWidth * devicePixelRatio);
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.translate(MARGIN, 0);
    const [x, y] = [(place) => (place + 0.5 - view.x) * cell, (place) => (place + 0.5 - view.y) * cell];
    const square = (column, row, size) => [x(column) - size / 2, y(row) - size / 2, size, size];
    this.drawNames(pen, x, y);
    pen.beginPath();
    pen.rect(0, 0, side, side);
    pen.clip();
    pen.fillStyle = GROUND;
    pen.fill();
    pen.fillStyle = DIAGONAL;
    for (let place = Math.floor(view.x); place < view.x + view.span; place++) pen.fillRect(...square(place, place, Math.max(cell, 1)));

    const { first, second, odds, scale } = this.data;
    for (let index = odds.length - 1; index >= 0; index--) {
      const level = clamp((odds[index] - scale.lowest) / (scale.highest - scale.lowest), 0, 1);
      const size = Math.max(cell > 6 ? cell - 1 : cell, 1 + 3.5 * level ** 2); // the best stay in sight
      pen.fillStyle = scale.colours[Math.round(level * (scale.colours.length - 1))];
      pen.fillRect(...square(first[index], second[index], size));
      pen.fillRect(...square(second[index], first[index], size));
    }
    pen.fillStyle = MARKED;
    const band = Math.max(cell, 3);
    for (const place of this.placesOf(this.marked)) pen.fillRect(0, y(place) - band / 2, side, band);
    const chosen = this.placesOf(this.chosen);
    [pen.strokeStyle, pen.lineWidth] = [INK, 1.8];
    if (chosen.length === 2) {
      pen.strokeRect(...square(chosen[0], chosen[1], Math.max(cell, 9)));
      pen.strokeRect(...square(chosen[1], chosen[0], Math.max(cell, 9)));
    }
  }

  // Every name where there is room, and otherwise some.
  drawNames(pen, x, y) {
    const step = this.cell >= LINE ? 1 : Math.ceil((1.6 * LINE) / this.cell);
    const stressed = new Set(this.placesOf([...this.chosen, ...this.marked]));
    [pen.font, pen.textAlign, pen.textBaseline] = ["9.5px system-ui, sans-serif", "right", "middle"];
    for (const [position, start, isColumn] of [[y, this.view.y, false], [x, this.view.x, true]]) {
      for (let place = Math.floor(start / step) * step; place < Math.min(start + this.view.span, this.count); place += step) {
        if (position(place) < 0 || position(place) > this.side) continue;
        const letters = [...this.data.names[place]];
        const name = (letters.length > 20 ? [...letters.slice(0, 8), "…", ...letters.slice(-10)] : letters).join("");
        pen.save();
        pen.fillStyle = stressed.has(place) ? "#0072b2" : MUTED;
        pen.translate(...(isColumn ? [position(place), this.side] : [0, Math.max(position(place), 4)]));
        if (isColumn) pen.rotate(-Math.PI / 2);
        pen.fillText(name, -4, 0, MARGIN - 5);
        pen.restore();
      }
    }
  }
}
