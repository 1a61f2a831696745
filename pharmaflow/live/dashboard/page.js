// Puts each snapshot in place. All text goes in as text, since a lot's name comes from the plant.
"use strict";

const POLL = 1000, PATIENCE = 4000;
let shown = { stale: "Nothing has come from pharmaflow yet.", time: "", gates: [] };
let answeredAt = performance.now();

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function fill(id, children) {
  document.getElementById(id).replaceChildren(...children);
}

function table({ title, columns, rows }) {
  const row = (tag, cells, className) => element("tr", className, ...cells.map(cell => element(tag, "", cell)));
  const body = element("tbody", "", ...rows.map(({ alert, cells }) => row("td", cells, alert ? "alert" : "")));
  const whole = element("table", "", element("thead", "", row("th", columns)), body);
  return element("section", "", element("h2", "", title), element("div", "table", whole));
}

function drawCharts(charts) {
  const holder = document.getElementById("charts");
  charts.forEach(({ title, figure }, index) => {
    if (!holder.children[index]) holder.append(element("section", "", element("h2", "", title), element("div", "chart")));
    const layout = { ...figure.layout, uirevision: "kept" };
    Plotly.react(holder.children[index].lastChild, figure.data, layout, { responsive: true, displayModeBar: false });
  });
}

// This runs on a timer of its own, so that the page goes stale even if a request hangs.
function showState() {
  const silence = performance.now() - answeredAt;
  const stale = silence > PATIENCE ? `pharmaflow has not answered for ${Math.round(silence / 1000)} s.` : shown.stale;
  const since = shown.time ? ` What is shown dates from ${shown.time}.` : "";
  document.body.classList.toggle("stale", Boolean(stale));
  document.getElementById("status").textContent = stale ? `STALE. ${stale}${since}` : `Current at ${shown.time}.`;
  document.title = `${stale ? "STALE · " : ""}${shown.title || "pharmaflow live"}`;
  fill("gates", shown.gates.map(({ name, rejecting, lines }) => {
    const state = stale ? "not known now" : rejecting ? "REJECT" : "ACCEPT";
    const text = lines.map(line => element("p", "", line));
    return element("section", rejecting ? "gate rejecting" : "gate", element("h2", "", `${name}: ${state}`), ...text);
  }));
}

function show(snapshot) {
  shown = snapshot;
  answeredAt = performance.now();
  showState();
  document.getElementById("title").textContent = snapshot.title;
  fill("alarms", snapshot.alarms.map(text => element("section", "alarm", element("p", "", `Alarm: ${text}`))));
  fill("tables", snapshot.tables.map(table));
  const warnings = element("ul", "", ...snapshot.warnings.map(text => element("li", "", text)));
  fill("warnings", snapshot.warnings.length ? [element("section", "warnings", element("h2", "", "Warnings"), warnings)] : []);
  drawCharts(snapshot.charts);
}

async function poll() {
  const snapshot = await fetch("state.json", { signal: AbortSignal.timeout(PATIENCE) })
    .then(response => (response.ok ? response.json() : null))
    .catch(() => null);
  setTimeout(poll, POLL);
  if (snapshot) show(snapshot);
}

setInterval(showState, POLL / 2);
poll();
