const webMap = data.map;
const inside = unpack(webMap.inside, Uint8Array);
const cellCount = inside.reduce((sum, flag) => sum + flag, 0);
for (const layer of Object.values(webMap.layers)) {
  for (const key of ["codes", "colours"]) layer[key] = unpack(layer[key], Uint8Array);
  for (const key of ["low", "high", "error", "spread"]) layer[key] = unpack(layer[key]);
}

function shape(parent, tag, attributes) {
  const element = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

// A picture as a data URL, from a colour code for each pixel; the code 0 is blank.
function painted(width, height, colours, codeAt) {
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const pixels = new ImageData(width, height);
  for (let pixel = 0; pixel < width * height; pixel++) {
    const code = codeAt(pixel);
    if (code) pixels.data.set([...colours.subarray(3 * code - 3, 3 * code), 255], 4 * pixel);
  }
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas.toDataURL();
}

const radius = Math.max(2.5, Math.min(9, 110 / Math.sqrt(stationCount)));
const [eastings, southings] = [unpack(webMap.x), unpack(webMap.y)];
const placed = [...data.stations.keys()].filter((station) => !Number.isNaN(eastings[station] + southings[station]));
const ARROWS = {
  ArrowRight: [eastings, 1],
  ArrowLeft: [eastings, -1],
  ArrowDown: [southings, 1],
  ArrowUp: [southings, -1],
};
const placeName = (station) => `${data.stations[station]} ${data.names[station]}`.trim();

// Draws the base map and the stations in the element `${prefix}map`, and gives functions that colour and mark them.
function makeMap(prefix, pointAt) {
  const map = byId(`${prefix}map`);
  const frame = { width: webMap.width, height: webMap.height };
  map.setAttribute("viewBox", `-78 -8 ${frame.width + 100} ${frame.height + 48}`);
  const sheet = shape(map, "svg", frame);
  if (webMap.outlines.sea) shape(sheet, "rect", { ...frame, class: "land" });
  const surface = shape(sheet, "image", { ...frame, id: `${prefix}surface`, preserveAspectRatio: "none" });
  for (const [kind, path] of Object.entries(webMap.outlines)) shape(sheet, "path", { class: kind, d: path });
  shape(map, "rect", { ...frame, class: "frame" });
  for (const [x, text] of webMap.meridians) {
    shape(map, "text", { x, y: frame.height + 30, "text-anchor": "middle" }).textContent = text;
    shape(map, "path", { class: "frame", d: `M${x} ${frame.height}v8` });
  }
  for (const [y, text] of webMap.parallels) {
    shape(map, "text", { x: -12, y: y + 7, "text-anchor": "end" }).textContent = text;
    shape(map, "path", { class: "frame", d: `M0 ${y}h-8` });
  }
  // A white rim keeps a dark dot visible on a dark surface.
  shape(sheet, "path", {
    class: "halos",
    d: placed.filter((station) => data.used[station])
      .map((station) => `M${eastings[station]} ${southings[station]}h0`).join(""),
    "stroke-width": 2.6 * radius,
  });
  const dots = new Map();
  for (const station of placed) {
    const [x, y] = [eastings[station], southings[station]];
    const arm = 0.8 * radius;
    const mark = data.used[station]
      ? shape(sheet, "circle", { cx: x, cy: y, r: radius, "stroke-width": radius / 6 })
      : shape(sheet, "path", {
        class: "cross",
        d: `M${x - arm} ${y - arm}l${2 * arm} ${2 * arm}m0 ${-2 * arm}l${-2 * arm} ${2 * arm}`,
        "stroke-width": radius / 3,
      });
    if (data.used[station]) dots.set(station, mark);
    mark.addEventListener("pointerenter", () => pointAt(station));
  }
  const rings = shape(map, "g", { class: "marks" });
  let marked = null;

  // A finger is wider than a dot, so a tap takes the nearest station.
  map.addEventListener("click", ({ clientX, clientY }) => {
    const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(map.getScreenCTM().inverse());
    const distance = (station) => Math.hypot(eastings[station] - x, southings[station] - y);
    pointAt(placed.reduce((nearest, station) => (distance(station) < distance(nearest) ? station : nearest)));
  });
  map.addEventListener("keydown", (event) => {
    const [along, sign] = ARROWS[event.key] ?? [];
    if (!along) return;
    event.preventDefault();
    const order = [...placed].sort((first, second) => sign * (along[first] - along[second]));
    pointAt(order[(order.indexOf(marked) + 1) % order.length]);
  });

  // Rings the chosen station and any others, and writes its value beside it.
  function mark(station, value, others = []) {
    marked = station;
    rings.replaceChildren();
    for (const each of placed.filter((one) => one === station || others.includes(one))) {
      const [cx, cy] = [eastings[each], southings[each]];
      shape(rings, "ellipse", { cx, cy, rx: 17, ry: 17, class: each === station ? "chosen" : "" });
      if (each !== station) continue;
      const side = cx > frame.width / 2 ? -1 : 1;
      const place = { x: cx + 24 * side, y: Math.max(cy, 22) + 8, "text-anchor": side > 0 ? "start" : "end" };
      shape(rings, "text", place).textContent = `${data.stations[station].slice(0, 14)}: ${value}`;
    }
  }

  function colour({ codes, colours }, position, low, high, valueAt) {
    let next = position * cellCount;
    surface.setAttribute("href", painted(webMap.columns, webMap.rows, colours, (pixel) => inside[pixel] && codes[next++]));
    for (const [station, dot] of dots) {
      const share = Math.max(0, Math.min(1, (valueAt(station) - low) / (high - low)));
      const start = 3 * Math.round(254 * share);
      dot.setAttribute("fill", Number.isNaN(share) ? "none" : `rgb(${colours.subarray(start, start + 3)})`);
    }
    byId(`${prefix}scale`).src = painted(255, 1, colours, (pixel) => pixel + 1);
    const digits = high - low < 1 ? 2 : high - low < 200 ? 1 : 0;
    const values = [...dots.keys()].map(valueAt);
    const slack = 1e-4 * (high - low);
    const [below, above] = [(value) => value < low - slack, (value) => value > high + slack]
      .map((beyond) => values.filter(beyond).length);
    const ticks = [[low, below ? "≤ " : ""], [(low + high) / 2, ""], [high, above ? "≥ " : ""]];
    byId(`${prefix}scale-ticks`).replaceChildren(...ticks.map(([value, sign]) =>
      Object.assign(document.createElement("span"), { textContent: sign + formatted(value, digits) })));
    byId(`${prefix}clipped`).textContent = below + above
      ? `The scale is clipped: ${below + above} of the stations ${below + above > 1 ? "lie" : "lies"} beyond it.`
      : "";
  }

  return { colour, mark };
}

function readOut() {
  const [station, name] = [view.station, byId("layer").value];
  const score = data.scores[name];
  const value = data.used[station] ? `${formatted(scoreAt(name, station), score.digits)} ${score.unit}`.trim() : "left out";
  scoreMap.mark(station, value, byId("find").value.trim() ? foundStations().slice(0, 50) : []);
  const interval = name === "skill" && data.scores.skill_low ? ` (95 % interval ${skillInterval(station)})` : "";
  const result = data.used[station] ? `${score.name} ${value}${interval}.` : "Left out.";
  byId("map-readout").textContent = station === null ? noChoice : `${placeName(station)}: ${result} ${data.reasons[station]}`;
}

function crossValidationText(error, spread, { unit, digits }) {
  if (!Number.isFinite(spread)) return "Too few stations have this score to map it.";
  if (spread < 1e-6) return "The score is the same at every station.";
  const size = (value) => `${formatted(value, digits + 1)} ${unit === "%" ? "points" : unit}`.trim();
  const figures = `The leave-one-out error of kriging is ${size(error)}, and the stations' standard
    deviation is ${size(spread)}.`;
  return error <= webMap.noStructure * spread
    ? `Kriging predicts a station better than the network's mean does. ${figures}`
    : `There is little or no spatial structure, so only the stations are shown. ${figures}`;
}

const noChoice = byId("map-readout").textContent;
const scoreMap = makeMap("", choose);
function drawMap() {
  const name = byId("layer").value;
  const [layer, score] = [webMap.layers[name], data.scores[name]];
  scoreMap.colour(layer, chosen(), layer.low[chosen()], layer.high[chosen()], (station) => scoreAt(name, station));
  byId("scale-label").textContent = `${score.label}: ${choiceText()}`;
  byId("map-validation").textContent = crossValidationText(layer.error[chosen()], layer.spread[chosen()], score);
  readOut();
}

document.addEventListener("station", readOut);
for (const id of ["method", "horizon", "layer"]) byId(id).addEventListener("change", drawMap);
drawMap();

if (webMap.day) {
  const day = webMap.day;
  for (const key of ["codes", "colours"]) day[key] = unpack(day[key], Uint8Array);
  const observed = unpack(day.observed);
  const observedAt = (station) => observed[byId("day-step").valueAsNumber * stationCount + station];

  let observedStation = null;
  function readObservation(station) {
    observedStation = station;
    const value = data.used[station] ? formatted(observedAt(station), day.high - day.low < 200 ? 1 : 0) : "left out";
    dayMap.mark(station, value);
    byId("day-readout").textContent = `${placeName(station)}: ${data.used[station] ? "observed " : ""}${value}.`;
  }

  const dayMap = makeMap("day-", readObservation);
  function drawDay() {
    const step = byId("day-step").valueAsNumber;
    dayMap.colour(day, step, day.low, day.high, observedAt);
    byId("day-caption").textContent = day.captions[step];
    if (observedStation !== null) readObservation(observedStation);
  }

  byId("day-step").addEventListener("input", drawDay);
  drawDay();
}
