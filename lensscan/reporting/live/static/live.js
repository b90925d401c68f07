// Shows the view that the address names, and follows the scan. The address holds the whole view:
//
//   #search=...&by=...&min_delay=...&max_delay=...&min_p_astro=...&run=...&event=FIRST&event=SECOND
//
// A click or a keystroke only changes the address. The server then says which rows and which pair that means.
// Names come from users' files: here they are only ever set as text, and the HTML that the server sends comes
// from templates that escape them.
import { Matrix } from "./lensscan/matrix.js";
import { byId, showEnd, showProgress } from "./lensscan/progress.js";

// These times are choices.
const TYPING = 180; // ms of quiet before a filter is applied
const REST = 4; // Reading takes a working scan's processor, so the page then rests so many times as long.
const WATCHING = 5000; // ms between two checks for what other commands add to a watched store
const PARTS = ["facts", "odds", "posteriors", "source", "sky"]; // of a pair, quickest first
const ODDS = "log10_odds";

const form = byId("filters");
const fields = [...form.elements].filter((field) => field.name);
const matrix = new Matrix(byId("matrix"), (names) => choose(names));
const socket = new WebSocket(new URL("lensscan/updates", location.href).href.replace(/^http/, "ws"));
let [state, stateNumber, online, atWork, hasPairs] = [null, 0, true, true, false];
let catalog = {}; // the server's answer on the store as a whole

function element(tag, className, textContent, more = {}) {
  return Object.assign(document.createElement(tag), { className, textContent, ...more });
}

// The address

const address = () => new URLSearchParams(location.hash.slice(1));
const addressed = (...names) => new URLSearchParams([...address()].filter(([name]) => names.includes(name)));
let lastCause = null;

// Changes in a row with the same `cause`, such as the letters of one word, are one step for the Back button.
function go(changes, cause = null, replace = cause !== null && cause === lastCause) {
  const next = address();
  for (const [name, values] of Object.entries(changes)) {
    next.delete(name);
    for (const value of [values].flat()) if (value && !(name === "by" && value === ODDS)) next.append(name, value);
  }
  if (`${next}` !== `${address()}`) {
    history[replace ? "replaceState" : "pushState"](null, "", `#${next}`);
    if (!replace) lastCause = cause;
  }
  showAddress();
}

function choose(names, cause = null) {
  if (online) go({ event: names }, cause);
  if (!cause) byId(online ? "pair" : "ended").scrollIntoView({ block: "nearest", behavior: "smooth" });
}

// The form

let typing = null;

function applyForm(cause = null) {
  clearTimeout(typing);
  typing = null;
  go(Object.fromEntries(fields.map((field) => [field.name, field.value])), cause);
}

function offer(select, labels, chosen) {
  const options = Object.entries({ ...labels, [chosen]: labels[chosen] ?? chosen });
  if (select.dataset.offered !== (select.dataset.offered = JSON.stringify(options))) {
    select.replaceChildren(...options.map(([value, label]) => new Option(label, value)));
  }
}

function showForm() {
  const [view, runs] = [address(), catalog.runs ?? []];
  offer(form.by, catalog.rankings ?? { [ODDS]: "odds" }, view.get("by") || ODDS);
  offer(form.run, { "": "all", ...Object.fromEntries(runs.map((run) => [run, run])) }, view.get("run") ?? "");
  form.min_p_astro.parentElement.hidden = !catalog.with_p_astro && !view.has("min_p_astro");
  form.run.parentElement.hidden = runs.length < 2 && !view.has("run");
  for (const field of typing ? [] : fields) {
    const value = view.get(field.name) || (field === form.by ? ODDS : "");
    if (field.value !== value) field.value = value;
  }
}

function suggestNames() {
  const text = form.search.value.trim().toLowerCase();
  const fitting = (matrix.data?.names ?? []).filter((name) => name.toLowerCase().includes(text));
  byId("names").replaceChildren(...(fitting.length > 1 ? fitting.slice(0, 40) : []).map((name) => new Option("", name)));
}

form.addEventListener("input", ({ target }) => {
  if (target.tagName === "SELECT") return applyForm();
  clearTimeout(typing);
  byId("table").ariaBusy = true;
  typing = setTimeout(() => (suggestNames(), applyForm(target.name)), TYPING);
});
form.addEventListener("focusout", () => (lastCause = null));
form.addEventListener("submit", (event) => event.preventDefault());
byId("clear").onclick = () => (fields.forEach((field) => (field.value = "")), applyForm());

// The table's rows and headings

const namesIn = (row) => [...row.querySelectorAll(".names span")].map((name) => name.textContent);

let drawnMarks = "";

function markChoice() {
  for (const row of byId("best")?.rows ?? []) {
    row.setAttribute("aria-selected", namesIn(row).every((name) => matrix.chosen.includes(name)));
  }
  if (drawnMarks !== (drawnMarks = JSON.stringify([matrix.chosen, matrix.marked]))) matrix.draw();
}

// A heading that `rank` can order by asks for that order. The page itself sorts nothing.
function showOrder(headings) {
  const by = address().get("by") || ODDS;
  for (const heading of headings) {
    const { column } = heading.dataset;
    heading.ariaSort = column === by ? "descending" : null;
    if (column !== by && !catalog.rankings?.[column]) continue;
    const button = element("button", "", "", { title: "List the highest values first", onclick: () => online && go({ by: column }) });
    button.append(...heading.childNodes);
    heading.append(button);
  }
}

byId("table").addEventListener("click", ({ target }) => {
  const row = target.closest("tbody tr");
  if (row) choose(namesIn(row));
});
byId("table").addEventListener("keydown", (event) => {
  const row = event.target.closest("tbody tr");
  const next = { Enter: row, ArrowDown: row?.nextElementSibling, ArrowUp: row?.previousElementSibling }[event.key];
  if (!next) return;
  event.preventDefault();
  next.focus();
  choose(namesIn(next), "keys");
});

// The panels. Each shows the answer to one question, which it asks again when the store has changed.

class Panel {
  shown = null; // the query that it shows an answer to
  version = null; // of the store, at that answer
  answer = {};
  askedAt = 0;

  // `query` gives the question that the address asks, or null if there is none to ask yet.
  constructor(topic, query, show, storeVersion) {
    Object.assign(this, { topic, query, show, storeVersion });
  }

  get isNew() { return this.query() !== null && `${this.query()}` !== this.shown; }
  get isOutdated() { return this.query() !== null && (this.answer.more || this.version !== this.storeVersion(this)); }

  async update() {
    const [query, isNew, versions] = [`${this.query()}`, this.isNew, storeVersions()];
    this.askedAt = performance.now();
    const answer = await ask(this.topic, query);
    if (query !== `${this.query()}`) return; // The user has gone on.
    [this.shown, this.answer] = [query, answer];
    this.version = this.storeVersion(this, versions);
    if (isNew || !answer.unreachable) this.show(answer, isNew); // A lost server takes nothing off the page.
  }
}

async function ask(topic, query) {
  if (!online) return { error: "The page is no longer connected.", unreachable: true };
  try {
    return await (await fetch(`lensscan/${topic}?${query}`)).json();
  } catch {
    return { error: "The server does not answer.", unreachable: true };
  }
}

function fill(target, answer) {
  if (answer.error) target.replaceChildren(element("span", answer.waiting ? "note" : "error", answer.error));
  else target.innerHTML = answer.html;
}

// The events and with them the odds change with the revision. Between two revisions, pairs are only added.
function storeVersions() {
  const progress = JSON.stringify([atWork, state?.pairs.done, state?.pairs.total, state?.revision]);
  const tick = state?.stage === "Watching" ? Math.floor(performance.now() / WATCHING) : 0;
  return { catalog: `${progress} ${tick}`, events: `${catalog.revision}`, pairs: `${progress} ${catalog.revision}` };
}
const following = (kind) => (panel, versions = storeVersions()) => versions[panel.answer.error && kind === "events" ? "pairs" : kind];

// It is asked at once, so that a scan loads what the answers need while it is still at work.
const catalogPanel = new Panel("catalog", () => state && "", (answer) => {
  catalog = { ...catalog, ...answer };
  showForm();
}, following("catalog"));

const tablePanel = new Panel("candidates", () => (hasPairs ? addressed(...fields.map((field) => field.name)) : null), (answer, isNew) => {
  const target = byId("table");
  const scrolled = isNew ? 0 : target.querySelector(".scroll")?.scrollTop;
  const focused = document.activeElement.closest("#best tr")?.sectionRowIndex;
  fill(target, answer);
  showOrder(target.querySelectorAll("th"));
  target.querySelector(".scroll")?.scrollTo(0, scrolled);
  byId("best")?.rows[focused]?.focus({ preventScroll: true });
  matrix.marked = answer.found ?? [];
  markChoice();
}, following("pairs"));

const matrixPanel = new Panel("matrix", () => (hasPairs ? "" : null), (answer) => {
  if (answer.error) return;
  matrix.show(answer);
  suggestNames();
}, following("pairs"));

const partPanels = PARTS.map((part) => new Panel("pair", () => {
  if (!hasPairs || !address().has("event")) return null;
  return `${addressed("event", ...(part === "facts" ? ["by"] : []))}&part=${part}`;
}, (answer) => {
  const isRepeated = part !== "facts" && answer.error && answer.error === partPanels[0].answer.error;
  fill(byId(part), isRepeated ? { html: "" } : answer);
  if (part === "facts") showNames(answer.names ?? address().getAll("event"), Boolean(answer.names));
}, following("events")));

// Only the server knows which of the two is the earlier, and what a short name stands for.
function showNames(names, areKnown) {
  const button = (name, index) => element("button", areKnown ? ["earlier", "later"][index] : "", name, {
    title: "Show this event's partners",
    onclick: () => online && go({ search: name }),
  });
  const parts = names.flatMap((name, index) => [" and ", button(name, index)]).slice(1);
  byId("pair-title").replaceChildren(...(names.length ? parts : ["Choose a pair"]));
  matrix.chosen = names;
  markChoice();
}

let shownPair = null;

// Nothing of another pair stays on the page while the answers are on their way.
function showAddress() {
  showForm();
  if (shownPair !== (shownPair = `${addressed("event")}`)) {
    showNames(address().getAll("event"), false);
    byId("pair").classList.toggle("chosen", shownPair !== "");
    PARTS.forEach((part, index) => (byId(part).replaceChildren(), (partPanels[index].shown = null)));
  }
  showBusy();
  work();
}

function showBusy() {
  const isBusy = (panel) => panel.query() === null || panel.isNew || Boolean(panel.isOutdated && online);
  byId("table").classList.toggle("busy", tablePanel.isNew);
  byId("facts").classList.toggle("busy", partPanels[0].isNew);
  byId("table").ariaBusy = typing !== null || isBusy(tablePanel);
  byId("overview").ariaBusy = isBusy(matrixPanel);
  byId("pair").ariaBusy = partPanels.some(isBusy);
  byId("hint").hidden = hasPairs && shownPair !== "";
}

// The order of the questions

const panels = [catalogPanel, tablePanel, ...partPanels, matrixPanel];
let [isWorking, restedAt] = [false, 0];

// What the user has just asked for comes first. The rest take turns, so that none waits for ever. The answer
// on the catalog is quick and tells which others are outdated, so it goes before each of them.
function nextPanel() {
  const isResting = !online || (atWork && performance.now() < restedAt);
  // The matrix reads the same tiles as the table, and is slow to draw, so it lets the table finish.
  const isDue = (panel) => panel.isOutdated && !(panel === matrixPanel && tablePanel.answer.more && !atWork);
  const outdated = isResting ? [] : panels.filter(isDue).sort((a, b) => a.askedAt - b.askedAt);
  const next = panels.find((panel) => panel.isNew) ?? outdated[0];
  const hasItsTurn = catalogPanel.answer.waiting || panels.some((panel) => panel.askedAt > catalogPanel.askedAt);
  return next && online && hasItsTurn && catalogPanel.isOutdated ? catalogPanel : next;
}

// One question at a time, so that the server never works on a view that the user has left.
async function work() {
  if (isWorking) return;
  isWorking = true;
  try {
    for (let panel; (panel = nextPanel()); ) {
      const start = performance.now();
      await panel.update();
      if (panel !== catalogPanel) restedAt = performance.now() + REST * (performance.now() - start);
      // A scan that ends takes the server with it, and should not wait for a pair that nobody chose.
      const staysUp = online && (!state.client || state.stage === "Watching");
      const { leader } = tablePanel.answer;
      if (staysUp && leader && !tablePanel.isNew && !address().has("event")) go({ event: leader }, null, true);
      showBusy();
    }
  } finally {
    isWorking = false;
  }
  if (socket.readyState === WebSocket.OPEN) socket.send(stateNumber); // A finished scan waits for this.
}

socket.onmessage = ({ data }) => {
  ({ number: stateNumber, state } = JSON.parse(data));
  atWork = showProgress(state);
  hasPairs ||= !atWork || state.pairs.done > 0; // Until then, the store may still hold a scan that is replaced.
  showBusy();
  work();
};

socket.onclose = () => {
  online = false;
  form.firstElementChild.disabled = true;
  showEnd(state);
  const command = element("code", "", catalog.command ?? "lensscan explore STORE");
  byId("ended").replaceChildren("This page is no longer connected. To filter the candidates and look at pairs, run ", command, ".");
  byId("ended").hidden = false;
  byId("hint").textContent = "";
  showBusy();
};

addEventListener("hashchange", () => {
  clearTimeout(typing);
  [typing, lastCause] = [null, null];
  showAddress();
});
setInterval(work, 1000);
showAddress();
