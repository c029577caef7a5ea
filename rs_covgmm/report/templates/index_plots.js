// The map of footprints, the shifts over time and the network of pairs, for the scenes that are listed.
const dated = scenes.filter(scene => scene.date);
for (const scene of dated) scene.day = Date.parse(scene.date) / DAY;

function drawMap() {
  const picked = view.picked && new Set(view.picked), placed = (picked ? scenes : listed).filter(scene => scene.outline), paths = new Map();
  const along = axis => span(placed.flatMap(scene => scene.outline.filter((_, at) => at % 2 === axis)), 1e-4);
  plotOnMap(byId("map"), along(0), along(1), (pen, x, y) => {
    for (const scene of placed.sort((a, b) => b.rank - a.rank)) {
      const path = new Path2D();
      scene.outline.forEach((value, at) => at % 2 && path.lineTo(x(scene.outline[at - 1]), y(value)));
      path.closePath();
      Object.assign(pen, {strokeStyle: colours[scene.verdict], lineWidth: picked?.has(scene.name) ? 3 : 1.5});
      pen.stroke(path);
      paths.set(scene, path);
    }
    byId("map").onclick = ({offsetX, offsetY}) => {
      const under = placed.filter(scene => pen.isPointInPath(paths.get(scene), offsetX * SHARPNESS, offsetY * SHARPNESS));
      change({picked: under.length && !picked ? under.map(scene => scene.name) : null});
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
  plot(byId("offsets"), {...timeline(moved), up, yLabel: "Shift, m"}, (pen, x, y) => {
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

onresize = draw;
