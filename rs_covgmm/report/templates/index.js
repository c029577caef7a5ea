const scenes = data.rows.map((row, rank) => ({rank, ...Object.fromEntries(data.columns.map((name, at) => [name, row[at]]))}));
const DAY = 864e5, dayText = day => new Date(day * DAY).toISOString().slice(0, 10);
const dated = scenes.filter(scene => scene.date);
for (const scene of dated) scene.day = Date.parse(scene.date) / DAY;
let listed = scenes, order = ["rank", 1], current = 0, picked = null;
const firstShown = () => current - current % PAGE;

function select() {
  const text = byId("filter").value.toLowerCase(), verdict = byId("verdict").value, [key, way] = order;
  const fits = scene => verdict === "warned" ? scene.warned : !verdict || [scene.verdict, scene.alignment].includes(verdict);
  listed = scenes.filter(scene => fits(scene) && (!picked || picked.has(scene)) && `${scene.name} ${scene.notes}`.toLowerCase().includes(text));
  listed.sort((a, b) => (a[key] === null) - (b[key] === null) || way * ((a[key] > b[key]) - (a[key] < b[key])));
  current = 0;
  list();
  draw();
}

function list() {
  const first = firstShown();
  byId("rows").replaceChildren(...listed.slice(first, first + PAGE).map(scene => {
    const row = byId("row").content.firstElementChild.cloneNode(true), part = name => row.querySelector(name);
    Object.assign(part("a"), {textContent: scene.name}, scene.link && {href: scene.link});
    Object.assign(part("img"), scene.picture && {src: scene.picture});
    for (const key of ["alignment", "date", "offset", "bound", "notes"]) part(`.${key}`).textContent = scene[key];
    part(".key").textContent = scene.verdict;
    part(".key").style.setProperty("--colour", colours[scene.verdict]);
    part("[data-mark=accept]").disabled = !scene.acceptable;
    return row;
  }));
  const range = `${Math.min(first + 1, listed.length)} to ${Math.min(first + PAGE, listed.length)}`;
  byId("count").textContent = `${range} of ${listed.length}${picked ? " at the place picked on the map" : ""}`;
  byId("back").disabled = !first;
  byId("forth").disabled = first + PAGE >= listed.length;
  showMarks();
}

function drawMap() {
  const placed = (picked ? scenes : listed).filter(scene => scene.outline), paths = new Map();
  const along = axis => span(placed.flatMap(scene => scene.outline.filter((_, at) => at % 2 === axis)), 1e-4);
  const up = along(1), aspect = Math.cos((up[0] + up[1]) / 2 * Math.PI / 180);
  plot(byId("map"), {across: along(0), up, aspect, xLabel: "Longitude, °", yLabel: "Latitude, °"}, (pen, x, y) => {
    for (const scene of placed.sort((a, b) => b.rank - a.rank)) {
      const path = new Path2D();
      scene.outline.forEach((value, at) => at % 2 && path.lineTo(x(scene.outline[at - 1]), y(value)));
      path.closePath();
      Object.assign(pen, {strokeStyle: colours[scene.verdict], lineWidth: picked?.has(scene) ? 3 : 1.5});
      pen.stroke(path);
      paths.set(scene, path);
    }
    byId("map").onclick = ({offsetX, offsetY}) => {
      const under = placed.filter(scene => pen.isPointInPath(paths.get(scene), offsetX * devicePixelRatio, offsetY * devicePixelRatio));
      picked = under.length && !picked ? new Set(under) : null;
      select();
    };
  });
}

// Scenes go along the time axis by their dates; if they have none, in the order of their names.
const byName = [...scenes].sort((a, b) => (a.name > b.name) - (a.name < b.name));
if (!dated.length) byName.forEach((scene, at) => { scene.day = at + 1; });
const timeline = some => ({across: span(some.map(scene => scene.day), 2), xLabel: dated.length ? "Date" : "Scene, by name", xText: dated.length && dayText});

function drawOffsets() {
  const moved = listed.filter(scene => scene.east_m !== null && scene.day !== undefined), size = moved.length > 500 ? 1.5 : 3;
  const up = span([0, ...moved.flatMap(scene => [scene.east_m, scene.north_m])]);
  plot(byId("offsets"), {...timeline(moved), up, yLabel: "Correction, m"}, (pen, x, y) => {
    for (const scene of moved) {
      dot(pen, x(scene.day), y(scene.east_m), size, EAST);
      dot(pen, x(scene.day), y(scene.north_m), size, NORTH);
    }
  });
}

function drawNetwork() {
  const nodes = new Set(listed.filter(scene => scene.day !== undefined)), pairs = new Map();
  for (const [one, other, kept] of data.links) for (const end of [one, other]) pairs.set(scenes[end], (pairs.get(scenes[end]) || 0) + kept);
  const height = scene => pairs.get(scene) || 0;
  plot(byId("network"), {...timeline([...nodes]), up: span([0, ...[...nodes].map(height)], 0.5), yLabel: "Pairs kept"}, (pen, x, y) => {
    for (const [one, other, kept] of data.links) {
      const [a, b] = [scenes[one], scenes[other]];
      pen.strokeStyle = kept ? "#2166ac44" : colours.failed;
      if (nodes.has(a) && nodes.has(b)) line(pen, x(a.day), y(height(a)), x(b.day), y(height(b)));
    }
    for (const scene of nodes) dot(pen, x(scene.day), y(height(scene)), nodes.size > 500 ? 1.5 : 3.5, colours[scene.verdict]);
  });
}

function draw() {
  drawMap();
  drawOffsets();
  if (data.links.length) drawNetwork();
}

byId("filter").oninput = byId("verdict").onchange = select;
byId("back").onclick = () => { current = firstShown() - PAGE; list(); };
byId("forth").onclick = () => { current = firstShown() + PAGE; list(); };
for (const button of document.querySelectorAll("[data-sort]")) {
  button.onclick = () => { order = [button.dataset.sort, order[0] === button.dataset.sort ? -order[1] : 1]; select(); };
}
onresize = draw;
