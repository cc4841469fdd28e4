const data = JSON.parse(document.getElementById("station-data").textContent);
const byId = (id) => document.getElementById(id);
const stationCount = data.stations.length;
const PAGE_ROWS = 200;

function unpack(text, Type = Float32Array) {
  return new Type(Uint8Array.from(atob(text), (character) => character.charCodeAt(0)).buffer);
}

function formatted(value, digits) {
  if (!Number.isFinite(value)) return "–";
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return (Number(value.toFixed(digits)) + 0).toLocaleString("en", options).replace("-", "−");
}

for (const score of Object.values(data.scores)) score.values = unpack(score.values);
const usable = unpack(data.usable);
const bestMethod = unpack(data.best, Int16Array);

// The position of the chosen method and horizon among all those that the page holds.
const chosen = () => byId("method").selectedIndex * data.horizons.length + byId("horizon").selectedIndex;
const scoreAt = (name, station) => data.scores[name].values[chosen() * stationCount + station];
const choiceText = () =>
  `${data.methods[byId("method").selectedIndex]}, ${data.horizons[byId("horizon").selectedIndex]} ahead`;

const skillInterval = (station) => Number.isFinite(scoreAt("skill_low", station))
  ? ["skill_low", "skill_high"].map((end) => formatted(scoreAt(end, station), 1)).join(" to ")
  : "–";

const textColumns = (label, texts, kind = "text") =>
  texts.some(Boolean) ? [{ label, kind, value: (station) => texts[station] }] : [];
const columns = [
  ...textColumns("Station", data.stations),
  ...textColumns("Name", data.names, "text name place"),
  ...textColumns("Region", data.regions, "text place"),
  ...Object.entries(data.scores).filter(([name]) => name !== "skill_high").map(([name, score]) => ({
    label: score.unit ? `${score.name} (${score.unit})` : score.name,
    digits: score.digits,
    value: (station) => scoreAt(name, station),
    ...(name === "skill_low" && { label: "95 % interval", text: skillInterval }),
  })),
  {
    label: "Best here",
    kind: "text",
    value: (station) => data.allMethods[bestMethod[byId("horizon").selectedIndex * stationCount + station]] ?? "",
  },
  ...(usable.some(Number.isFinite) ? [{ label: "Usable (%)", digits: 1, value: (station) => usable[station] }] : []),
  ...textColumns("Verdict", data.used.map((used, station) => (
    used ? data.reasons[station] && "see remark" : "left out"))),
];

const table = byId("station-table");
const view = { column: null, direction: 1, rows: PAGE_ROWS, station: null };

// Letters without accents or capitals, so that "sao paulo" finds "São Paulo".
const fold = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().replace(/[\s-]+/g, " ").trim();
const searched = data.stations.map((id, station) => fold(`${id} ${data.names[station]} ${data.regions[station]}`));
function foundStations() {
  const wanted = fold(byId("find").value);
  return [...data.stations.keys()].filter((station) => searched[station].includes(wanted));
}

// Marks the station's row, which alone is a tab stop, and tells the map.
function choose(station) {
  view.station = station;
  const rows = [...table.tBodies[0].rows];
  for (const row of rows) row.ariaCurrent = row.station === station ? "true" : null;
  const stop = rows.find((row) => row.ariaCurrent) ?? rows[0];
  for (const row of rows) row.tabIndex = row === stop ? 0 : -1;
  document.dispatchEvent(new Event("station"));
}

function addCell(row, tag, column, text) {
  const cell = row.appendChild(document.createElement(tag));
  cell.className = column.kind ?? "";
  cell.textContent = text;
}

function drawTable() {
  const found = foundStations();
  if (view.column) {
    const keys = data.stations.map((_, station) => view.column.value(station));
    found.sort((first, second) => compareValues(keys[first], keys[second], view.direction));
  }
  const rows = found.slice(0, view.rows).map((station) => {
    const row = document.createElement("tr");
    row.className = data.used[station] ? "" : "left-out";
    row.station = station;
    row.title = data.reasons[station];
    for (const column of columns) {
      const value = column.value(station);
      addCell(row, "td", column, column.text?.(station) ?? (column.kind ? value : formatted(value, column.digits)));
    }
    return row;
  });
  table.tBodies[0].replaceChildren(...rows);
  choose(view.station);
  byId("station-caption").textContent = `Scores of ${choiceText()}.`;
  byId("station-count").textContent =
    `${formatted(rows.length, 0)} of ${formatted(stationCount, 0)} stations. Press a heading to sort.`;
  byId("more").hidden = rows.length === found.length;
}

for (const column of columns) addCell(table.tHead.rows[0], "th", column, column.label);
makeSortable(table, (column, direction) => {
  Object.assign(view, { column: columns[column], direction });
  drawTable();
});
for (const id of ["method", "horizon"]) byId(id).addEventListener("change", drawTable);
byId("find").addEventListener("input", ({ target }) => {
  const found = target.value.trim() ? foundStations() : [];
  view.station = found.find((station) => fold(data.stations[station]) === fold(target.value)) ?? found[0] ?? null;
  drawTable();
});
table.tBodies[0].addEventListener("focusin", ({ target }) => choose(target.station));
table.tBodies[0].addEventListener("click", ({ target }) => {
  choose(target.closest("tr")?.station ?? null);
  document.querySelector("#map .chosen")?.scrollIntoView({ block: "nearest" });
});
table.tBodies[0].addEventListener("keydown", (event) => {
  const next = { ArrowDown: event.target.nextElementSibling, ArrowUp: event.target.previousElementSibling }[event.key];
  if (!next) return;
  event.preventDefault();
  next.focus();
});
byId("more").addEventListener("click", () => {
  view.rows += 5 * PAGE_ROWS;
  drawTable();
});
drawTable();
