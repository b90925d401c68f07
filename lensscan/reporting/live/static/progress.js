// Draws how far a scan has come, from the state that tally.py makes.
export const byId = (id) => document.getElementById(id);
export const whole = (number) => Math.round(number).toLocaleString("en-US");
const write = (id, text) => (byId(id).textContent = text);

function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function timeLeft(seconds) {
  if (seconds === null) return "-";
  if (seconds < 90) return `${Math.ceil(seconds)} s`;
  const minutes = Math.round(seconds / 60);
  return minutes < 90 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

let drawnMap = "";
function drawMap(rows) {
  if (drawnMap === (drawnMap = rows.join())) return;
  const side = rows.length > 40 ? 1 : 0.92;
  byId("map").setAttribute("viewBox", `0 0 ${rows.length || 1} ${rows.length || 1}`);
  const cell = (y) => (ninths, x) =>
    ninths === " " ? [] : shape("rect", { x, y, width: side, height: side, opacity: 0.12 + (0.88 * ninths) / 9 });
  byId("map").replaceChildren(...rows.flatMap((row, y) => [...row].flatMap(cell(y))));
}

function drawHistogram({ lowest, width, counts }) {
  const [left, right, top, bottom] = [36, 628, 6, 80];
  const decades = Math.max(1, Math.ceil(Math.log10(Math.max(1, ...counts))));
  const y = (count) => bottom - ((bottom - top) * (Math.log10(count) + 0.3)) / (decades + 0.3);
  const step = (right - left) / counts.length;
  const parts = [];
  for (let decade = 0; decade <= decades; decade += Math.ceil(decades / 4)) {
    const level = y(10 ** decade);
    parts.push(shape("line", { x1: left, x2: right, y1: level, y2: level }));
    parts.push(shape("text", { x: left - 6, y: level + 4, "text-anchor": "end" }, decade < 3 ? 10 ** decade : `1e${decade}`));
  }
  for (let bin = 0; bin <= counts.length; bin++) {
    const x = left + bin * step;
    if (bin % 4 === 0) parts.push(shape("text", { x, y: bottom + 14, "text-anchor": "middle" }, lowest + bin * width));
    if (counts[bin] > 0) parts.push(shape("rect", { x, y: y(counts[bin]), width: step - 1, height: bottom - y(counts[bin]) }));
  }
  byId("histogram").replaceChildren(...parts);
  const total = counts.reduce((sum, count) => sum + count, 0);
  write("counted", `of ${whole(total)} pairs that were not screened out; the end bins hold all beyond them`);
}

function showStage(text, mood = "") {
  write("stage", text);
  byId("stage").className = mood;
}

// Shows that the server has gone, after its last `state`.
export function showEnd(state) {
  byId("dask").hidden = byId("progress").hidden = true;
  if (state?.stage === "Finished") return;
  if (state?.stage === "Watching") showStage("No longer watching");
  else if (!state || state.running) showStage("The scan has ended or cannot be reached: see its terminal", "stopped");
}

// Returns whether the scan is at work.
export function showProgress(state) {
  const resting = ["Finished", "Watching"].includes(state.stage);
  if (state.stage === "Finished") showStage("Finished", "finished");
  else if (state.running) showStage(state.stage, resting ? "finished" : "");
  else if (resting) showStage("No longer watching");
  else if (!state.client) showStage(state.stage, "stopped");
  else showStage("Stopped: run the scan again to resume", "stopped");
  document.title = `${state.store} · lensscan`;
  write("about", `${state.store}, model ${state.model}`);
  byId("dask").hidden = !state.client;
  for (const name of ["events", "pairs"]) {
    write(name, whole(state[name].done));
    write(`${name}-total`, `of ${whole(state[name].total)}`);
    byId(`${name}-bar`).value = state[name].total ? state[name].done / state[name].total : Number(resting);
  }
  byId("progress").hidden = resting || !state.running;
  if (byId("progress").hidden) return false;
  const fitting = state.events.done < state.events.total;
  write("rate", state.pairs.rate ? whole(state.pairs.rate) : "-");
  write("left", timeLeft((fitting ? state.events : state.pairs).seconds_left));
  write("left-of", fitting ? "for the fits; pairs follow" : "for the pairs");
  write("tiles", `${whole(state.tiles.done)} of ${whole(state.tiles.total)}`);
  drawMap(state.map);
  drawHistogram(state.histogram);
  return true;
}
