// The viewer shows the target as it lies, over the reference. Its coordinates are pixels of the pictures.
const viewer = byId("viewer"), controls = byId("controls"), pen = viewer.getContext("2d");
const [width, height] = data.size, view = {zoom: 1, x: 0, y: 0}, fingers = new Map();
const layers = [{box: [0, 0, width, height], name: "whole"}, ...data.chips.map((box, at) => ({box, name: `chip${at + 1}`}))];
let blink = false;

function paint(role) {
  for (const {box, name} of layers) if (name === "whole" || view.zoom > 1.5) pen.drawImage(byId(`${name}-${role}`), ...box);
}

function clipTarget(unit) {
  const share = controls.slider.value / 100, [right, bottom] = [width / view.zoom, height / view.zoom];
  pen.beginPath();
  if (controls.how.value === "swipe") pen.rect(view.x, view.y, share * right, bottom);
  if (controls.how.value === "blink" && blink) pen.rect(view.x, view.y, right, bottom);
  const side = (16 + 200 * share) * unit;
  for (let j = 0; controls.how.value === "checker" && j * side < bottom; j++) {
    for (let i = j % 2; i * side < right; i += 2) pen.rect(view.x + i * side, view.y + j * side, side, side);
  }
  pen.clip();
}

function overlay(unit) {
  const stroked = (colour, draw) => {
    for (const [style, wide] of [["#000", 3.5], [colour, 1.5]]) { Object.assign(pen, {strokeStyle: style, lineWidth: wide * unit}); draw(); }
  };
  for (const [x, y, dx, dy, size] of data.matches) {
    const colour = size === null ? "#fff" : size < 1 ? "#4fe07f" : size < 3 ? "#ffc630" : "#ff5a4d", arm = 3 * unit;
    if (size === null && controls.unused.checked) stroked(colour, () => [-arm, arm].map(up => line(pen, x - arm, y - up, x + arm, y + up)));
    if (size !== null && controls.residuals.checked) stroked(colour, () => line(pen, x, y, x + data.gain * dx, y + data.gain * dy));
    if (size !== null && controls.matches.checked) { dot(pen, x, y, 3.5 * unit, "#000"); dot(pen, x, y, 2.5 * unit, colour); }
  }
  pen.font = `bold ${15 * unit}px system-ui`;
  data.chips.forEach((box, at) => {
    stroked("#6cf", () => { pen.strokeRect(...box); pen.strokeText(at + 1, box[0] + 5 * unit, box[1] + 17 * unit); });
  });
}

function show() {
  viewer.width = viewer.clientWidth * devicePixelRatio;
  viewer.height = viewer.width * height / width;
  view.x = Math.min(Math.max(view.x, 0), width - width / view.zoom);
  view.y = Math.min(Math.max(view.y, 0), height - height / view.zoom);
  const scale = viewer.width / width * view.zoom, unit = devicePixelRatio / scale;
  viewer.style.touchAction = view.zoom > 1 ? "none" : "pan-y";
  pen.setTransform(scale, 0, 0, scale, -view.x * scale, -view.y * scale);
  paint(controls.when.value);
  pen.save();
  clipTarget(unit);
  paint("target");
  pen.restore();
  overlay(unit);
}

function zoom(factor, across = 0.5, down = 0.5) {
  const before = view.zoom;
  view.zoom = Math.min(Math.max(before * factor, 1), data.mostZoom);
  view.x += across * width * (1 / before - 1 / view.zoom);
  view.y += down * height * (1 / before - 1 / view.zoom);
  show();
}

viewer.onwheel = event => {
  if (view.zoom === 1 && !event.ctrlKey) return;  // the page scrolls on
  event.preventDefault();
  zoom(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX / viewer.clientWidth, event.offsetY / viewer.clientHeight);
};
viewer.ondblclick = event => zoom(2, event.offsetX / viewer.clientWidth, event.offsetY / viewer.clientHeight);
viewer.onpointerdown = event => { fingers.set(event.pointerId, event); viewer.setPointerCapture(event.pointerId); };
viewer.onpointerup = viewer.onpointercancel = event => fingers.delete(event.pointerId);
viewer.onpointermove = event => {
  const last = fingers.get(event.pointerId), other = [...fingers.values()].find(each => each !== last);
  if (!last) return;
  const unit = width / view.zoom / viewer.clientWidth / fingers.size, apart = one => Math.hypot(one.x - other.x, one.y - other.y);
  view.x -= (event.x - last.x) * unit;
  view.y -= (event.y - last.y) * unit;
  fingers.set(event.pointerId, event);
  zoom(other ? apart(event) / apart(last) : 1);
};
byId("in").onclick = () => zoom(2);
byId("out").onclick = () => zoom(0.5);
document.querySelectorAll("[data-chip]").forEach(button => button.onclick = () => {
  const [x, y, side] = data.chips[button.dataset.chip];
  view.zoom = Math.max(Math.min(width, height) / side, 1);
  Object.assign(view, {x: x + (side - width / view.zoom) / 2, y: y + (side - height / view.zoom) / 2});
  show();
  viewer.scrollIntoView({block: "center"});
});
controls.oninput = show;
setInterval(() => { if (controls.how.value === "blink") { blink = !blink; show(); } }, 500);

function plots() {
  const reach = [-data.reach, data.reach], unit = data.unit;
  plot(byId("scatter"), {across: reach, up: reach, aspect: 1, xLabel: `East, ${unit}`, yLabel: `North, ${unit}`}, (pen, x, y) => {
    for (const [east, north] of data.residuals) dot(pen, x(east), y(north), 2, EAST + "88");
    circle(Object.assign(pen, {strokeStyle: "#d73027", lineWidth: 2}), x(0), y(0), x(data.ce90) - x(0));
  });
  for (const [name, {label, bins}] of Object.entries(data.profiles)) {
    const up = span(bins.flatMap(([, ...axes]) => axes.flatMap(([mean, spread]) => [mean - spread, mean + spread])));
    plot(byId(name), {across: span(bins.map(bin => bin[0])), up, xLabel: label, yLabel: `Shift less its mean, ${unit}`}, (pen, x, y) => {
      for (const [at, ...axes] of bins) axes.forEach(([mean, spread], axis) => {
        pen.strokeStyle = [EAST, NORTH][axis];
        line(pen, x(at) + 3 * axis, y(mean - spread), x(at) + 3 * axis, y(mean + spread));
        dot(pen, x(at) + 3 * axis, y(mean), 3, pen.strokeStyle);
      });
    });
  }
}

onload = onresize = () => { show(); if (data.residuals.length) plots(); };
