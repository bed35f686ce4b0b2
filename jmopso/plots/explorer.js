// The explorer's behaviour. A design is selected if it lies in every brush, and in the scatter plot's box.
"use strict";

const MAX_ROWS = 200; // that the table lists
const MAX_TICKS = 16; // of an axis with options
const MAX_LABEL = 16; // characters
const LOG_STOPS = 200; // Plotly snaps a brush to the ticks that it is given, so a log axis gets many blank ones.
const MANY_DESIGNS = 1000; // more get smaller markers and coarser lines
const AXIS_PIXELS = 96;
const BLUE = "#0072B2";
const GREY = "#d4d4d4";

const byId = (id) => document.getElementById(id);
const { columns, note, csv } = JSON.parse(byId("data").textContent);
const designs = columns[0].values.map((_, row) => row);
// Plotly draws four pixels for each one by default, which is slow without a graphics card.
const plotGlPixelRatio = designs.length > MANY_DESIGNS ? 1 : 2;
const config = { displayModeBar: false, responsive: true, plotGlPixelRatio };
let boxed = null; // the designs in the scatter plot's box, or null if there is none
let selected = designs;
let sorting = null;

// Plotly reads a little HTML in labels, so the user's text is escaped.
const escapeText = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const shorten = (text) => escapeText(text.length > MAX_LABEL ? text.slice(0, MAX_LABEL - 1) + "…" : text);
const describe = (column) => ({ min: "↓ min", max: "↑ max" })[column.direction] ?? (column.isLog ? "log scale" : "");
const heading = (column) => (describe(column) ? `${column.name} (${describe(column)})` : column.name);

function extent(values) {
  const finite = values.filter((value) => value !== null);
  return finite.length ? [Math.min, Math.max].map((pick) => finite.reduce((a, b) => pick(a, b))) : [0, 0];
}

for (const column of columns) {
  const [low, high] = extent(column.values);
  // A narrow range far from 0 needs more digits to tell its values apart.
  const extra = high > low ? Math.log10(Math.max(Math.abs(low), Math.abs(high)) / (high - low)) : 0;
  column.digits = Math.min(4 + Math.max(Math.floor(extra), 0), 15);
  column.places = column.values.map((value) => (column.isLog && value !== null ? Math.log10(value) : value));
}

function formatValue(column, value) {
  if (value === null) return "";
  if (column.options) return column.options[value];
  return String(Number.isInteger(value) && Math.abs(value) < 1e15 ? value : Number(value.toPrecision(column.digits)));
}

// Plotly merges ticks that have the same text, so each gets its number in characters of no width.
const makeDistinct = (texts) => texts.map((text, index) => text + index.toString(2).replace(/./g, (bit) => "\u200b\u200c"[bit]));

function optionTicks(column) {
  const stride = Math.ceil(column.options.length / MAX_TICKS);
  return {
    tickvals: column.options.map((_, index) => index),
    ticktext: makeDistinct(column.options.map((option, index) => (index % stride ? "" : shorten(option)))),
  };
}

function logTicks(low, high) {
  const factors = high - low > 3 ? [1] : high - low > 1 ? [1, 2, 5] : [1, 1.5, 2, 3, 4, 5, 6, 8];
  const ticks = new Map();
  for (let stop = 0; stop <= LOG_STOPS; stop++) ticks.set(low + ((high - low) * stop) / LOG_STOPS, "");
  for (let power = Math.floor(low); power <= high; power += Math.ceil((high - low) / 8) || 1) {
    for (const factor of factors) {
      const place = power + Math.log10(factor);
      if (place > low - 1e-6 && place < high + 1e-6) ticks.set(Math.min(Math.max(place, low), high), String(Number(`${factor}e${power}`)));
    }
  }
  if (high - low < 0.4) for (const end of [low, high]) ticks.set(end, (10 ** end).toPrecision(3));
  const tickvals = [...ticks.keys()].sort((a, b) => a - b);
  return { tickvals, ticktext: makeDistinct(tickvals.map((place) => ticks.get(place))) };
}

function makeDimension(column, index) {
  let [low, high] = column.options ? [0, column.options.length - 1] : extent(column.places);
  if (high === low) [low, high] = [low - (Math.abs(low) || 1) / 2, high + (Math.abs(high) || 1) / 2];
  const ticks = column.options ? optionTicks(column) : column.isLog ? logTicks(low, high) : {};
  const name = column.direction ? `<b>${shorten(column.name)}</b>` : shorten(column.name);
  return {
    label: `${name}<br>${describe(column) || " "}`,
    values: column.places.map((place) => place ?? low), // a missing value lies at the bottom
    range: [low, high],
    tickformat: `.${column.digits}~g`,
    name: String(index),
    ...ticks,
  };
}

// A number for each design: 0 outside the box, and otherwise its place along the first objective.
function colourLines() {
  const [low, high] = extent(columns[0].values);
  return designs.map((row) => (boxed && !boxed.has(row) ? 0 : 0.1 + (0.9 * (columns[0].values[row] - low)) / (high - low || 1)));
}

async function drawAxes() {
  const colorscale = [[0, "#eeeeee"], [0.05, "#eeeeee"], [0.1, "#440154"], [0.4, "#31688e"], [0.7, "#35b779"], [1, "#e0c000"]];
  const trace = {
    type: "parcoords",
    dimensions: columns.map(makeDimension),
    line: { color: colourLines(), colorscale, cmin: 0, cmax: 1 },
    unselected: { line: { color: GREY, opacity: 0.25 } },
    labelfont: { size: 13 },
    tickfont: { size: 11, color: "#222" },
    rangefont: { size: 1, color: "white" },
  };
  byId("axes").style.minWidth = `${AXIS_PIXELS * columns.length}px`;
  await Plotly.newPlot("axes", [trace], { margin: { l: 64, r: 56, t: 56, b: 16 } }, config);
  byId("axes").on("plotly_restyle", update);
}

async function drawScatter() {
  const [x, y] = ["x", "y"].map((id) => columns[byId(id).value]);
  const axis = (column) => ({
    title: { text: escapeText(heading(column)) },
    type: column.isLog ? "log" : "linear",
    automargin: true,
    zeroline: false,
    ...(column.options ? optionTicks(column) : {}),
  });
  const trace = {
    type: "scattergl",
    mode: "markers",
    x: x.values,
    y: y.values,
    text: designs.map((row) => escapeText(`row ${row}: ${formatValue(x, x.values[row])}, ${formatValue(y, y.values[row])}`)),
    hoverinfo: "text",
    marker: { color: BLUE, size: designs.length > MANY_DESIGNS ? 4 : 7 },
    unselected: { marker: { color: GREY, opacity: 0.5 } },
    selectedpoints: selected,
  };
  const layout = { xaxis: axis(x), yaxis: axis(y), dragmode: "select", selectdirection: "d", margin: { l: 56, r: 8, t: 8, b: 48 } };
  await Plotly.newPlot("scatter", [trace], layout, config);
  byId("scatter").on("plotly_selected", (event) => event && setBox(new Set(event.points.map((point) => point.pointIndex))));
  byId("scatter").on("plotly_deselect", () => setBox(null));
}

function setBox(rows) {
  if (rows && boxed && rows.size === boxed.size && [...rows].every((row) => boxed.has(row))) return;
  boxed = rows;
  Plotly.restyle("axes", { "line.color": [colourLines()] }); // this calls `update`
}

function update() {
  const brushes = byId("axes").data[0].dimensions.filter((dimension) => dimension.constraintrange?.length);
  const isBrushed = (dimension, row) => {
    const [low, high] = dimension.range;
    const [place, slack] = [columns[dimension.name].places[row], 1e-9 * (high - low)];
    const ranges = Array.isArray(dimension.constraintrange[0]) ? dimension.constraintrange : [dimension.constraintrange];
    return place !== null && ranges.some(([from, to]) => place >= from - slack && place <= to + slack);
  };
  selected = designs.filter((row) => (!boxed || boxed.has(row)) && brushes.every((each) => isBrushed(each, row)));
  listDesigns();
  Plotly.restyle("scatter", { selectedpoints: [selected] });
}

function inOrder() {
  if (!sorting) return selected;
  const { values } = sorting.column;
  return [...selected].sort((a, b) => sorting.sign * (values[a] - values[b]));
}

function makeRow(tag, texts) {
  const row = document.createElement("tr");
  for (const text of texts) row.appendChild(document.createElement(tag)).textContent = text;
  return row;
}

function listDesigns() {
  const [count, total] = [selected.length, designs.length].map((n) => n.toLocaleString("en"));
  byId("count").textContent = `${count} of ${total} designs selected`;
  byId("more").textContent = selected.length > MAX_ROWS ? `The table lists the first ${MAX_ROWS}. The CSV file has all ${count}.` : "";
  const cells = (row) => [row, ...columns.map((column) => formatValue(column, column.values[row]))];
  document.querySelector("tbody").replaceChildren(...inOrder().slice(0, MAX_ROWS).map((row) => makeRow("td", cells(row))));
}

function saveCsv() {
  const lines = [csv[0], ...inOrder().map((row) => csv[row + 1])];
  const link = document.createElement("a");
  // The byte order mark tells a spreadsheet that the text is UTF-8.
  const mark = lines.some((line) => /[^\x00-\x7f]/.test(line)) ? "\ufeff" : "";
  link.href = URL.createObjectURL(new Blob([mark, lines.join("\n"), "\n"], { type: "text/csv" }));
  link.download = "designs.csv";
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

async function clearSelection() {
  [boxed, selected] = [null, designs];
  listDesigns();
  await drawScatter();
  await drawAxes();
  document.body.dataset.ready = "true";
}

byId("note").textContent = note;
const header = document.querySelector("thead").appendChild(makeRow("th", ["row", ...columns.map(heading)]));
[...header.children].forEach((cell, index) => {
  const column = columns[index - 1] ?? { values: designs };
  cell.title = `Sort by ${cell.textContent}`;
  cell.onclick = () => {
    sorting = { column, sign: sorting?.column === column ? -sorting.sign : 1 };
    listDesigns();
  };
});
["x", "y"].forEach((id, position) => {
  columns.forEach((column, index) => byId(id).add(new Option(column.name, index)));
  byId(id).value = Math.min(position, columns.length - 1);
  byId(id).onchange = drawScatter;
});
byId("save").onclick = saveCsv;
byId("clear").onclick = clearSelection;
clearSelection();
